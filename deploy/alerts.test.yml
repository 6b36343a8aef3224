# For `promtool test rules`: every alert fires for a bad server, and none for a good one.
rule_files:
  - alerts.yml

tests:
  - interval: 15s
    input_series:
      - { series: 'up{job="ambit", instance="good"}', values: 1x60 }
      - { series: 'up{job="ambit", instance="bad"}', values: 0x60 }
      - { series: 'ambit_frame_seconds_count{job="ambit", instance="good"}', values: 0+900x60 }
      - { series: 'ambit_frame_seconds_count{job="ambit", instance="bad"}', values: 5x60 }
      - { series: 'ambit_store_lag_seconds{job="ambit", instance="good"}', values: 0.05x60 }
      - { series: 'ambit_store_lag_seconds{job="ambit", instance="bad"}', values: 2+15x60 }
      - { series: 'ambit_overloaded{job="ambit", instance="good"}', values: 0x60 }
      - { series: 'ambit_overloaded{job="ambit", instance="bad"}', values: 1x60 }
      - { series: 'ambit_clients{job="ambit", instance="good", state="connected"}', values: 500x60 }
      - { series: 'ambit_clients{job="ambit", instance="bad", state="connected"}', values: 950x60 }
      - { series: 'ambit_max_clients{job="ambit", instance="good"}', values: 1000x60 }
      - { series: 'ambit_max_clients{job="ambit", instance="bad"}', values: 1000x60 }
      - { series: 'ambit_client_rounds_total{job="ambit", instance="good"}', values: 0+100x60 }
      - { series: 'ambit_client_rounds_total{job="ambit", instance="bad"}', values: 0+100x60 }
      - { series: 'ambit_consistent_client_rounds_total{job="ambit", instance="good"}', values: 0+99x60 }
      - { series: 'ambit_consistent_client_rounds_total{job="ambit", instance="bad"}', values: 0+50x60 }
      - { series: 'ambit_state_packets_sent_total{job="ambit", instance="good"}', values: 0+100x60 }
      - { series: 'ambit_state_packets_sent_total{job="ambit", instance="bad"}', values: 0+100x60 }
      - { series: 'ambit_state_packets_lost_total{job="ambit", instance="good"}', values: 0+1x60 }
      - { series: 'ambit_state_packets_lost_total{job="ambit", instance="bad"}', values: 0+30x60 }
      - { series: 'ambit_bus_lag_seconds{job="ambit", instance="good"}', values: 0.02x60 }
      - { series: 'ambit_bus_lag_seconds{job="ambit", instance="bad"}', values: 2+15x60 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertstate="firing"})
        eval_time: 14m
        exp_samples:
          - { labels: '{instance="bad"}', value: 8 }
