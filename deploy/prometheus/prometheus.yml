global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  # One target for each `ftsync run` or `ftsync serve`. The dashboards and alerts group by `project`.
  - job_name: ftsync
    static_configs:
      - targets: ["workers:9464"]
        labels:
          project: kitchen
