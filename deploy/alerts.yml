# Prometheus rules for parties that are scraped as the job "arma".
groups:
  - name: arma
    rules:
      - alert: ArmaDown
        expr: up{job="arma"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer. Its log says why it stopped."

      - alert: ArmaStuck
        expr: arma_healthy == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "A core or a disk of {{ $labels.instance }} stands still. /healthz names it."

      - alert: ArmaOrderingStalled
        expr: >-
          min_over_time(arma_shard_pooled_transactions[1m]) > 0
          and increase(arma_node_transactions_total[1m]) == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "Party {{ $labels.party }} {{ $labels.role }} has work, and none is ordered."

      - alert: ArmaNoQuorum
        expr: arma_consensus_parties_reached < arma_consensus_quorum
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "Party {{ $labels.party }} reaches only {{ $value }} parties, less than a quorum."

      - alert: ArmaPartyUnreachable
        expr: arma_consensus_parties_reached < arma_consensus_parties
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Party {{ $labels.party }} cannot reach every other. `arma status` shows which."

      - alert: ArmaNodeNotReady
        expr: arma_node_ready == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Party {{ $labels.party }} {{ $labels.role }} is not ready. /readyz says why."

      - alert: ArmaPrimariesKeepChanging
        expr: max by (role) (delta(arma_shard_term[10m])) > 5
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.role }} keeps changing its primary. Check links, load and timeouts."

      - alert: ArmaPushingBack
        expr: rate(arma_node_pushback_seconds_total[5m]) > 0.5
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Party {{ $labels.party }} {{ $labels.role }} holds clients back. See `arma top`."

      - alert: ArmaRouterFull
        expr: rate(arma_node_busy_seconds_total{role=~"router.*"}[5m]) > 0.85
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Party {{ $labels.party }} {{ $labels.role }} fills its core. Add routers."

      - alert: ArmaSlowSyncs
        expr: histogram_quantile(0.99, rate(arma_log_sync_seconds_bucket[5m])) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Syncs of party {{ $labels.party }} {{ $labels.role }} take over 100 ms."

      - alert: ArmaDiskFilling
        expr: >-
          min by (party) (predict_linear(arma_disk_free_bytes[30m], 4 * 3600)) < 0
          or min by (party) (arma_disk_free_bytes) < 1e9
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "A disk of party {{ $labels.party }} fills within 4 hours. Set engine.ledger_size."

      - alert: ArmaDiskLow
        expr: max by (party) (arma_disk_shortage) == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Party {{ $labels.party }} has under a tenth of a disk's bytes or inodes free."

      - alert: ArmaDiskFull
        expr: max by (party) (arma_disk_shortage) == 2
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "Party {{ $labels.party }} waits for room on its disk, and does not vote."

      - alert: ArmaArchiveFailing
        expr: arma_archive_failing == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Party {{ $labels.party }} cannot archive, so its ledger grows. Its log says why."

      - alert: ArmaArchiveBehind
        expr: min_over_time(arma_archive_backlog_bytes[15m]) > 4e9
        labels: { severity: warning }
        annotations:
          summary: "Over 4 GB of party {{ $labels.party }}'s ledger have waited 15 minutes for its archive."

      - alert: ArmaNotReached
        expr: >-
          arma_consensus_parties_heard < arma_consensus_quorum
          and arma_consensus_parties_reached >= arma_consensus_quorum
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "Party {{ $labels.party }} reaches the others, and they do not reach it."

      - alert: ArmaLogLinesDropped
        expr: increase(arma_log_lines_dropped_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Nothing takes the log of {{ $labels.instance }} fast enough."

      # A series appears with its first offence, which `increase` alone would miss.
      - alert: ArmaPartySlow
        expr: >-
          count by (offender) (increase(arma_offences_total{offence="slow"}[15m]) > 0
          or (arma_offences_total{offence="slow"} unless arma_offences_total offset 15m))
        labels: { severity: warning }
        annotations:
          summary: "Party {{ $labels.offender }} was deposed as a slow primary."

      - alert: ArmaPartyLies
        expr: >-
          count by (offender, offence) (increase(arma_offences_total{offence!="slow"}[15m]) > 0
          or (arma_offences_total{offence!="slow"} unless arma_offences_total offset 15m))
        labels: { severity: critical }
        annotations:
          summary: "Party {{ $labels.offender }} is accused: {{ $labels.offence }}. See `arma status`."
