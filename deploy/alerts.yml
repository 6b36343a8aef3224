groups:
  - name: ambit
    rules:
      - alert: AmbitDown
        expr: up{job="ambit"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: AmbitStalled
        expr: rate(ambit_frame_seconds_count[1m]) == 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} runs no frames. Restart it."

      - alert: AmbitStoreBehind
        expr: ambit_store_lag_seconds > 1
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot store its world. Check the disk or the database."

      - alert: AmbitBusBehind
        expr: ambit_bus_lag_seconds > 5
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot reach another server. Check NATS."

      - alert: AmbitOverloaded
        expr: avg_over_time(ambit_overloaded[2m]) > 0.5
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot keep up its rounds. Add a server."

      - alert: AmbitNearlyFull
        expr: sum without (state) (ambit_clients) / ambit_max_clients > 0.9
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is nearly full. Add a server, or raise max_clients."

      - alert: AmbitLowFidelity
        expr: rate(ambit_consistent_client_rounds_total[5m]) / rate(ambit_client_rounds_total[5m]) < 0.9
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} misses its zones' bounds. Check the budgets and the links."

      - alert: AmbitPacketLoss
        expr: rate(ambit_state_packets_lost_total[5m]) / rate(ambit_state_packets_sent_total[5m]) > 0.1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} loses over a tenth of its packets. Check its network."
