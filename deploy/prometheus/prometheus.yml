# Prometheus of the compose stack.
global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: rdr-stream
    # The service's name has one address for each worker, so `--scale daemon=3` needs no edit here.
    dns_sd_configs:
      - names: [daemon]
        type: A
        port: 9464
        refresh_interval: 10s
