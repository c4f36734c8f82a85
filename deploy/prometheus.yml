# For a Prometheus on the party's host. It must be able to read the files named here.
global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: arma
    file_sd_configs:
      # One line for each party on this host. Each process writes its address there as it starts.
      - files:
          - /var/lib/arma/party-1/data/monitor/*.json
