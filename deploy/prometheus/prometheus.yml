# Scrapes one site on this machine. docs/monitoring.md has the lines for TLS and a token.
rule_files: [alerts.yml]

scrape_configs:
  - job_name: fairlead
    scrape_interval: 15s
    static_configs:
      - targets: ["127.0.0.1:7404"]
