# Run with: promtool test rules deploy/prometheus/alerts.test.yml
# Samples are a minute apart. Each alert is quiet first and then fires, beside a near miss that does not.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  # The only worker disappears, and later returns.
  - interval: 1m
    input_series:
      - {series: 'rdr_build_info{job="rdr-stream", instance="a", version="1"}', values: 1x4 stale _x14 1x5}
    alert_rule_test:
      - {alertname: RdrNoWorkers, eval_time: 9m}
      - alertname: RdrNoWorkers
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "No worker answers, so no plant is being reconciled."
              runbook: docs/runbook.md#rdrnoworkers
      - {alertname: RdrNoWorkers, eval_time: 21m}

  # Worker b only restarts.
  - interval: 1m
    input_series:
      - {series: 'up{job="rdr-stream", instance="a"}', values: 1 0x20}
      - {series: 'up{job="rdr-stream", instance="b"}', values: 1x4 0 0 1x14}
    alert_rule_test:
      - {alertname: RdrWorkerDown, eval_time: 5m}
      - alertname: RdrWorkerDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: rdr-stream, instance: a}
            exp_annotations:
              summary: "Worker a does not answer."
              runbook: docs/runbook.md#rdrworkerdown

  # Worker b loses its broker for three minutes only.
  - interval: 1m
    input_series:
      - {series: 'rdr_ready{job="rdr-stream", instance="a"}', values: 1 0x20}
      - {series: 'rdr_ready{job="rdr-stream", instance="b"}', values: 1x4 0 0 0 1x14}
    alert_rule_test:
      - {alertname: RdrWorkerNotReady, eval_time: 5m}
      - alertname: RdrWorkerNotReady
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, job: rdr-stream, instance: a}
            exp_annotations:
              summary: "Worker a cannot read or publish."
              runbook: docs/runbook.md#rdrworkernotready

  # Worker b is restarted once.
  - interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{job="rdr-stream", instance="a"}', values: 1x4 300x4 600x4 900x9}
      - {series: 'process_start_time_seconds{job="rdr-stream", instance="b"}', values: 1x4 300x19}
    alert_rule_test:
      - {alertname: RdrWorkerRestarting, eval_time: 14m}
      - alertname: RdrWorkerRestarting
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, job: rdr-stream, instance: a}
            exp_annotations:
              summary: "Worker a keeps restarting."
              runbook: docs/runbook.md#rdrworkerrestarting

  # Worker b uses half a core.
  - interval: 1m
    input_series:
      - {series: 'process_cpu_seconds_total{job="rdr-stream", instance="a"}', values: 0+57x40}
      - {series: 'process_cpu_seconds_total{job="rdr-stream", instance="b"}', values: 0+30x40}
    alert_rule_test:
      - {alertname: RdrWorkerSaturated, eval_time: 25m}
      - alertname: RdrWorkerSaturated
        eval_time: 38m
        exp_alerts:
          - exp_labels: {severity: warning, job: rdr-stream, instance: a}
            exp_annotations:
              summary: "Worker a uses nearly all of its one core."
              runbook: docs/runbook.md#rdrworkersaturated

  # Worker b has a larger backlog, but is working it off.
  - interval: 1m
    input_series:
      - {series: 'rdr_consumer_lag_messages{job="rdr-stream", instance="a", topic="readings"}', values: 0+5000x20}
      - {series: 'rdr_consumer_lag_messages{job="rdr-stream", instance="b", topic="readings"}', values: 900000-5000x20}
    alert_rule_test:
      - {alertname: RdrFallingBehind, eval_time: 10m}
      - alertname: RdrFallingBehind
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: rdr-stream, instance: a, topic: readings}
            exp_annotations:
              summary: "Worker a is not catching up on readings."
              runbook: docs/runbook.md#rdrfallingbehind

  # One result in ten is late on worker a, and one in a thousand on worker b.
  - interval: 1m
    input_series:
      - {series: 'rdr_result_delay_seconds_bucket{job="rdr-stream", instance="a", le="30.0"}', values: 0+900x20}
      - {series: 'rdr_result_delay_seconds_bucket{job="rdr-stream", instance="a", le="60.0"}', values: 0+1000x20}
      - {series: 'rdr_result_delay_seconds_bucket{job="rdr-stream", instance="a", le="+Inf"}', values: 0+1000x20}
      - {series: 'rdr_result_delay_seconds_bucket{job="rdr-stream", instance="b", le="30.0"}', values: 0+999x20}
      - {series: 'rdr_result_delay_seconds_bucket{job="rdr-stream", instance="b", le="60.0"}', values: 0+1000x20}
      - {series: 'rdr_result_delay_seconds_bucket{job="rdr-stream", instance="b", le="+Inf"}', values: 0+1000x20}
    alert_rule_test:
      - {alertname: RdrResultsDelayed, eval_time: 14m}
      - alertname: RdrResultsDelayed
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: warning, job: rdr-stream, instance: a}
            exp_annotations:
              summary: "Results of worker a come more than 30 s late."
              runbook: docs/runbook.md#rdrresultsdelayed

  # Worker b loses one commit, as in a rebalance.
  - interval: 1m
    input_series:
      - {series: 'rdr_commit_failures_total{job="rdr-stream", instance="a"}', values: 0+1x20}
      - {series: 'rdr_commit_failures_total{job="rdr-stream", instance="b"}', values: 0x9 1x10}
    alert_rule_test:
      - {alertname: RdrCommitsFailing, eval_time: 9m}
      - alertname: RdrCommitsFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: rdr-stream, instance: a}
            exp_annotations:
              summary: "Commits of worker a keep failing."
              runbook: docs/runbook.md#rdrcommitsfailing

  # The loss is counted before the first scrape. The alert ends after an hour.
  - interval: 1m
    input_series:
      - {series: 'rdr_offsets_lost_total{job="rdr-stream", instance="a"}', values: 500x70}
      - {series: 'process_start_time_seconds{job="rdr-stream", instance="a"}', values: 0x70}
      - {series: 'rdr_offsets_lost_total{job="rdr-stream", instance="b"}', values: 0x70}
      - {series: 'process_start_time_seconds{job="rdr-stream", instance="b"}', values: 0x70}
    alert_rule_test:
      - {alertname: RdrInputLost, eval_time: 0m}
      - alertname: RdrInputLost
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: rdr-stream, instance: a}
            exp_annotations:
              summary: "The broker deleted readings before worker a had read them."
              runbook: docs/runbook.md#rdrinputlost
      - {alertname: RdrInputLost, eval_time: 62m}

  # The edit is mended at once on worker b.
  - interval: 1m
    input_series:
      - {series: 'rdr_last_reload_successful{job="rdr-stream", instance="a"}', values: 1 0x20}
      - {series: 'rdr_last_reload_successful{job="rdr-stream", instance="b"}', values: 1 0 0 1x18}
    alert_rule_test:
      - {alertname: RdrReloadFailed, eval_time: 5m}
      - alertname: RdrReloadFailed
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: rdr-stream, instance: a}
            exp_annotations:
              summary: "Worker a refused an edit and still runs the old model."
              runbook: docs/runbook.md#rdrreloadfailed

  # Worker b gets one burst.
  - interval: 1m
    input_series:
      - {series: 'rdr_dead_letters_total{job="rdr-stream", instance="a"}', values: 0+1x20}
      - {series: 'rdr_dead_letters_total{job="rdr-stream", instance="b"}', values: 0 80x19}
    alert_rule_test:
      - {alertname: RdrDeadLetters, eval_time: 14m}
      - alertname: RdrDeadLetters
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, job: rdr-stream, instance: a}
            exp_annotations:
              summary: "Worker a keeps getting messages that it cannot read."
              runbook: docs/runbook.md#rdrdeadletters

  # The boiler recovers by itself.
  - interval: 1m
    input_series:
      - {series: 'rdr_plant_up{job="rdr-stream", instance="a", plant="header"}', values: 1 0x10}
      - {series: 'rdr_plant_up{job="rdr-stream", instance="a", plant="boiler"}', values: 1 1 1 0 1x7}
    alert_rule_test:
      - {alertname: RdrPlantDown, eval_time: 2m}
      - alertname: RdrPlantDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, plant: header}
            exp_annotations:
              summary: "An error has stopped plant header."
              runbook: docs/runbook.md#rdrplantdown

  # Worker a goes. Worker b takes over the boiler, but not the header.
  - interval: 1m
    input_series:
      - {series: 'rdr_plant_up{job="rdr-stream", instance="a", plant="header"}', values: 1 1 stale}
      - {series: 'rdr_plant_up{job="rdr-stream", instance="a", plant="boiler"}', values: 1 1 stale}
      - {series: 'rdr_plant_up{job="rdr-stream", instance="b", plant="boiler"}', values: _x3 1x10}
    alert_rule_test:
      - {alertname: RdrPlantUnassigned, eval_time: 6m}
      - alertname: RdrPlantUnassigned
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, plant: header}
            exp_annotations:
              summary: "No worker runs plant header."
              runbook: docs/runbook.md#rdrplantunassigned

  # The header's last result is at one minute.
  - interval: 1m
    input_series:
      - {series: 'rdr_last_result_timestamp_seconds{job="rdr-stream", instance="a", plant="header"}', values: 0 60x20}
      - {series: 'rdr_last_result_timestamp_seconds{job="rdr-stream", instance="a", plant="boiler"}', values: 0+60x21}
    alert_rule_test:
      - {alertname: RdrPlantSilent, eval_time: 15m}
      - alertname: RdrPlantSilent
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: critical, plant: header}
            exp_annotations:
              summary: "Plant header has stopped giving results."
              runbook: docs/runbook.md#rdrplantsilent

  # A fifth of the header's scans fail, and a sixtieth of the boiler's.
  - interval: 1m
    input_series:
      - {series: 'rdr_scans_total{job="rdr-stream", instance="a", plant="header", status="ok"}', values: 0+48x20}
      - {series: 'rdr_scans_total{job="rdr-stream", instance="a", plant="header", status="failed"}', values: 0+12x20}
      - {series: 'rdr_scans_total{job="rdr-stream", instance="a", plant="boiler", status="ok"}', values: 0+59x20}
      - {series: 'rdr_scans_total{job="rdr-stream", instance="a", plant="boiler", status="failed"}', values: 0+1x20}
    alert_rule_test:
      - {alertname: RdrScansFailing, eval_time: 9m}
      - alertname: RdrScansFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, plant: header}
            exp_annotations:
              summary: "Over a tenth of the scans of plant header have no solution."
              runbook: docs/runbook.md#rdrscansfailing

  # Repeats are harmless, and other plants' tags on the topic must not hide the late readings.
  - interval: 1m
    input_series:
      - {series: 'rdr_readings_total{job="rdr-stream", instance="a", plant="header", outcome="accepted"}', values: 0+950x20}
      - {series: 'rdr_readings_total{job="rdr-stream", instance="a", plant="header", outcome="late"}', values: 0+50x20}
      - {series: 'rdr_readings_total{job="rdr-stream", instance="a", plant="header", outcome="unknown_tag"}', values: 0+90000x20}
      - {series: 'rdr_readings_total{job="rdr-stream", instance="a", plant="boiler", outcome="accepted"}', values: 0+500x20}
      - {series: 'rdr_readings_total{job="rdr-stream", instance="a", plant="boiler", outcome="duplicate"}', values: 0+500x20}
      - {series: 'rdr_readings_total{job="rdr-stream", instance="a", plant="boiler", outcome="late"}', values: 0+1x20}
    alert_rule_test:
      - {alertname: RdrReadingsRefused, eval_time: 14m}
      - alertname: RdrReadingsRefused
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, plant: header, outcome: late}
            exp_annotations:
              summary: "Over 1% of the readings of plant header are late."
              runbook: docs/runbook.md#rdrreadingsrefused

  # One stray reading, as C's, calls nobody.
  - interval: 1m
    input_series:
      - {series: 'rdr_sensor_refused_readings{job="rdr-stream", instance="a", plant="header", tag="A", cause="late"}', values: 417x5}
      - {series: 'rdr_sensor_refused_readings{job="rdr-stream", instance="a", plant="header", tag="B", cause="clock_ahead"}', values: 60+60x5}
      - {series: 'rdr_sensor_refused_readings{job="rdr-stream", instance="a", plant="header", tag="C", cause="future"}', values: 1x5}
    alert_rule_test:
      - {alertname: RdrSensorRefused, eval_time: 1m}
      - alertname: RdrSensorRefused
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, plant: header, tag: A, cause: late}
            exp_annotations:
              summary: "Plant header refuses readings of A: late."
              remedy: "Raise scan.grace, or recover the backlog as the log says."
              runbook: docs/runbook.md#rdrsensorrefused
          - exp_labels: {severity: warning, plant: header, tag: B, cause: clock_ahead}
            exp_annotations:
              summary: "Plant header refuses readings of B: clock_ahead."
              remedy: "Set the source's clock, or its clock_ahead."
              runbook: docs/runbook.md#rdrsensorrefused

  - interval: 1m
    input_series:
      - {series: 'rdr_plant_stalled{job="rdr-stream", instance="a", plant="header"}', values: 0 0 1x5}
    alert_rule_test:
      - {alertname: RdrPlantStalled, eval_time: 2m}
      - alertname: RdrPlantStalled
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, plant: header}
            exp_annotations:
              summary: "Plant header gets readings and publishes nothing."
              runbook: docs/runbook.md#rdrplantstalled

  # The drift clears after three minutes.
  - interval: 1m
    input_series:
      - {series: 'rdr_faults{job="rdr-stream", instance="a", plant="header", kind="bias"}', values: 0 1x20}
      - {series: 'rdr_faults{job="rdr-stream", instance="a", plant="header", kind="drift"}', values: 0x9 1 1 1 0x8}
    alert_rule_test:
      - {alertname: RdrFault, eval_time: 10m}
      - alertname: RdrFault
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, plant: header, kind: bias}
            exp_annotations:
              summary: "Plant header has a bias fault."
              runbook: docs/runbook.md#rdrfault

  # Outliers do not take a sensor out.
  - interval: 1m
    input_series:
      - {series: 'rdr_sensors{job="rdr-stream", instance="a", plant="header", state="bad"}', values: 1x40}
      - {series: 'rdr_sensors{job="rdr-stream", instance="a", plant="header", state="stale"}', values: 2x40}
      - {series: 'rdr_sensors{job="rdr-stream", instance="a", plant="boiler", state="outlier"}', values: 3x40}
    alert_rule_test:
      - {alertname: RdrSensorsOut, eval_time: 29m}
      - alertname: RdrSensorsOut
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: warning, plant: header}
            exp_annotations:
              summary: "Sensors out of service in plant header: 3."
              runbook: docs/runbook.md#rdrsensorsout

  # The boiler fails the test as often as chance has it.
  - interval: 1m
    input_series:
      - {series: 'rdr_scans_total{job="rdr-stream", instance="a", plant="header", status="ok"}', values: 0+60x40}
      - {series: 'rdr_global_test_failures_total{job="rdr-stream", instance="a", plant="header"}', values: 0+50x40}
      - {series: 'rdr_scans_total{job="rdr-stream", instance="a", plant="boiler", status="ok"}', values: 0+60x40}
      - {series: 'rdr_global_test_failures_total{job="rdr-stream", instance="a", plant="boiler"}', values: 0+3x40}
    alert_rule_test:
      - {alertname: RdrBalancesDisagree, eval_time: 29m}
      - alertname: RdrBalancesDisagree
        eval_time: 32m
        exp_alerts:
          - exp_labels: {severity: warning, plant: header}
            exp_annotations:
              summary: "The readings of plant header do not fit its balances."
              runbook: docs/runbook.md#rdrbalancesdisagree

  # A tenth of the boiler's samples are outliers, which the estimators take in their stride.
  - interval: 1m
    input_series:
      - {series: 'rdr_readings_total{job="rdr-stream", instance="a", plant="header", outcome="accepted"}', values: 0+100x40}
      - {series: 'rdr_outliers_total{job="rdr-stream", instance="a", plant="header"}', values: 0+30x40}
      - {series: 'rdr_readings_total{job="rdr-stream", instance="a", plant="boiler", outcome="accepted"}', values: 0+100x40}
      - {series: 'rdr_outliers_total{job="rdr-stream", instance="a", plant="boiler"}', values: 0+10x40}
    alert_rule_test:
      - {alertname: RdrManyOutliers, eval_time: 29m}
      - alertname: RdrManyOutliers
        eval_time: 32m
        exp_alerts:
          - exp_labels: {severity: warning, plant: header}
            exp_annotations:
              summary: "Over a fifth of the samples of plant header are outliers."
              runbook: docs/runbook.md#rdrmanyoutliers
