global:
  scrape_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alerts and the dashboard expect this name.
  - job_name: ambit
    static_configs:
      - targets: ["127.0.0.1:9100"]
