# Scrapes the Compose cluster from a container on its network. `cluster-admin certs print` gives the two files.
global: { scrape_interval: 15s }
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: ashlar
    scheme: https
    tls_config: { ca_file: ca.crt }
    basic_auth: { username: monitor, password_file: monitor-password }
    static_configs:
      - targets: ["asm1:8443", "asm2:8443", "asm3:8443", "db1:8443", "db2:8443"]
