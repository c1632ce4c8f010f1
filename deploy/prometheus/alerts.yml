# Alerts for rdr-stream. They expect the scrape job to be named "rdr-stream".
# Plant alerts drop the instance label, so that they last when a plant moves to another worker.
groups:
  - name: rdr-stream-workers
    rules:
      - alert: RdrNoWorkers
        expr: absent(rdr_build_info)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No worker answers, so no plant is being reconciled."
          runbook: docs/runbook.md#rdrnoworkers

      - alert: RdrWorkerDown
        expr: up{job="rdr-stream"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Worker {{ $labels.instance }} does not answer."
          runbook: docs/runbook.md#rdrworkerdown

      - alert: RdrWorkerNotReady
        expr: rdr_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Worker {{ $labels.instance }} cannot read or publish."
          runbook: docs/runbook.md#rdrworkernotready

      - alert: RdrWorkerRestarting
        expr: changes(process_start_time_seconds{job="rdr-stream"}[30m]) >= 3
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Worker {{ $labels.instance }} keeps restarting."
          runbook: docs/runbook.md#rdrworkerrestarting

      - alert: RdrWorkerSaturated
        expr: rate(process_cpu_seconds_total{job="rdr-stream"}[5m]) > 0.85
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Worker {{ $labels.instance }} uses nearly all of its one core."
          runbook: docs/runbook.md#rdrworkersaturated

      - alert: RdrFallingBehind
        expr: rdr_consumer_lag_messages > 10000 and deriv(rdr_consumer_lag_messages[10m]) >= 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Worker {{ $labels.instance }} is not catching up on {{ $labels.topic }}."
          runbook: docs/runbook.md#rdrfallingbehind

      - alert: RdrResultsDelayed
        expr: histogram_quantile(0.99, rate(rdr_result_delay_seconds_bucket[5m])) > 30
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Results of worker {{ $labels.instance }} come more than 30 s late."
          runbook: docs/runbook.md#rdrresultsdelayed

      - alert: RdrCommitsFailing
        expr: increase(rdr_commit_failures_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Commits of worker {{ $labels.instance }} keep failing."
          runbook: docs/runbook.md#rdrcommitsfailing

      # The loss is usually found at the start, before the first scrape, where increase() is blind.
      - alert: RdrInputLost
        expr: |
          increase(rdr_offsets_lost_total[1h]) > 0
          or (rdr_offsets_lost_total > 0 and time() - process_start_time_seconds < 3600)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The broker deleted readings before worker {{ $labels.instance }} had read them."
          runbook: docs/runbook.md#rdrinputlost

      - alert: RdrReloadFailed
        expr: rdr_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Worker {{ $labels.instance }} refused an edit and still runs the old model."
          runbook: docs/runbook.md#rdrreloadfailed

      - alert: RdrDeadLetters
        expr: increase(rdr_dead_letters_total[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Worker {{ $labels.instance }} keeps getting messages that it cannot read."
          runbook: docs/runbook.md#rdrdeadletters

  - name: rdr-stream-plants
    rules:
      - alert: RdrPlantDown
        expr: min by (plant) (rdr_plant_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "An error has stopped plant {{ $labels.plant }}."
          runbook: docs/runbook.md#rdrplantdown

      - alert: RdrPlantUnassigned
        expr: max by (plant) (max_over_time(rdr_plant_up[1h])) unless max by (plant) (rdr_plant_up)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No worker runs plant {{ $labels.plant }}."
          runbook: docs/runbook.md#rdrplantunassigned

      # Raise the 600 s for plants whose scans are minutes apart.
      - alert: RdrPlantSilent
        expr: time() - max by (plant) (rdr_last_result_timestamp_seconds) > 600
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Plant {{ $labels.plant }} has stopped giving results."
          runbook: docs/runbook.md#rdrplantsilent

      - alert: RdrPlantStalled
        expr: max by (plant) (rdr_plant_stalled) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Plant {{ $labels.plant }} gets readings and publishes nothing."
          runbook: docs/runbook.md#rdrplantstalled

      - alert: RdrScansFailing
        expr: |
          sum by (plant) (rate(rdr_scans_total{status="failed"}[10m]))
          / sum by (plant) (rate(rdr_scans_total[10m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over a tenth of the scans of plant {{ $labels.plant }} have no solution."
          runbook: docs/runbook.md#rdrscansfailing

      - alert: RdrReadingsRefused
        expr: |
          sum by (plant, outcome) (rate(rdr_readings_total{outcome=~"late|future|invalid"}[10m]))
          / ignoring (outcome) group_left
          sum by (plant) (rate(rdr_readings_total{outcome!="unknown_tag"}[10m])) > 0.01
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of the readings of plant {{ $labels.plant }} are {{ $labels.outcome }}."
          runbook: docs/runbook.md#rdrreadingsrefused

      - alert: RdrSensorRefused
        expr: max by (plant, tag, cause) (rdr_sensor_refused_readings) >= 10
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Plant {{ $labels.plant }} refuses readings of {{ $labels.tag }}: {{ $labels.cause }}."
          remedy: >-
            {{ if eq $labels.cause "late" }}Raise scan.grace, or recover the backlog as the log says.
            {{- else if eq $labels.cause "stuck_stamp" }}Have the source stamp each sample.
            {{- else if match "clock|future" $labels.cause }}Set the source's clock, or its clock_ahead.
            {{- else }}Check the instrument, and its range in the plant file.{{ end }}
          runbook: docs/runbook.md#rdrsensorrefused

      - alert: RdrFault
        expr: max by (plant, kind) (rdr_faults) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Plant {{ $labels.plant }} has a {{ $labels.kind }} fault."
          runbook: docs/runbook.md#rdrfault

      - alert: RdrSensorsOut
        expr: sum by (plant) (rdr_sensors{state=~"bad|stale"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Sensors out of service in plant {{ $labels.plant }}: {{ $value }}."
          runbook: docs/runbook.md#rdrsensorsout

      # The test is at the 5% level, so a healthy plant fails one scan in twenty.
      - alert: RdrBalancesDisagree
        expr: |
          sum by (plant) (rate(rdr_global_test_failures_total[15m]))
          / sum by (plant) (rate(rdr_scans_total[15m])) > 0.5
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The readings of plant {{ $labels.plant }} do not fit its balances."
          runbook: docs/runbook.md#rdrbalancesdisagree

      - alert: RdrManyOutliers
        expr: |
          sum by (plant) (rate(rdr_outliers_total[15m]))
          / sum by (plant) (rate(rdr_readings_total{outcome="accepted"}[15m])) > 0.2
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Over a fifth of the samples of plant {{ $labels.plant }} are outliers."
          runbook: docs/runbook.md#rdrmanyoutliers
