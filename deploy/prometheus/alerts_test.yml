# promtool test rules deploy/prometheus/alerts_test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: FlexwatchShortfall
    interval: 1m
    input_series:
      - series: 'flexwatch_pool_baseline_watts{pool="n"}'
        values: 200x20
      - series: 'flexwatch_pool_band_high_watts{pool="n"}'
        values: 220x20
      - series: 'flexwatch_pool_data_age_seconds{pool="n"}'
        values: 60x14 9000x5
      - series: 'flexwatch_pool_promised_watts{pool="n"}'
        values: 100x20
      - series: 'flexwatch_pool_delivered_watts{pool="n"}'
        values: 85x4 60x15
      - series: 'flexwatch_pool_load_watts{pool="cap"}'
        values: 90x4 120x15
      - series: 'flexwatch_pool_limit_watts{pool="cap"}'
        values: 100x20
      - series: 'flexwatch_pool_data_age_seconds{pool="cap"}'
        values: 60x14 9000x5
    promql_expr_test:
      - expr: count by (pool) (ALERTS{alertname="FlexwatchShortfall", alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: count by (pool) (ALERTS{alertname="FlexwatchShortfall", alertstate="firing"})
        eval_time: 8m
        exp_samples: [{labels: '{pool="n"}', value: 1}, {labels: '{pool="cap"}', value: 1}]
      - expr: count by (pool) (ALERTS{alertname="FlexwatchShortfall", alertstate="firing"})
        eval_time: 18m
        exp_samples: []

  - name: FlexwatchReboundOverLimit
    interval: 1m
    input_series:
      - series: 'flexwatch_pool_baseline_watts{pool="n"}'
        values: 200x20
      - series: 'flexwatch_pool_band_high_watts{pool="n"}'
        values: 220x20
      - series: 'flexwatch_pool_data_age_seconds{pool="n"}'
        values: 60x14 9000x5
      - series: 'flexwatch_pool_rebound_limit_watts{pool="n"}'
        values: 50x20
      - series: 'flexwatch_pool_delivered_watts{pool="n"}'
        values: -65x4 -90x15
    promql_expr_test:
      - expr: count by (pool) (ALERTS{alertname="FlexwatchReboundOverLimit", alertstate="firing"})
        eval_time: 4m
        exp_samples: []
      - expr: count by (pool) (ALERTS{alertname="FlexwatchReboundOverLimit", alertstate="firing"})
        eval_time: 8m
        exp_samples: [{labels: '{pool="n"}', value: 1}]

  - name: FlexwatchSilentFeed
    interval: 1m
    input_series:
      - series: 'flexwatch_pool_data_age_seconds{pool="n"}'
        values: 6600+60x30
    promql_expr_test:
      - expr: count by (pool) (ALERTS{alertname="FlexwatchSilentFeed", alertstate="firing"})
        eval_time: 12m
        exp_samples: []
      - expr: count by (pool) (ALERTS{alertname="FlexwatchSilentFeed", alertstate="firing"})
        eval_time: 20m
        exp_samples: [{labels: '{pool="n"}', value: 1}]

  - name: FlexwatchLowCoverage
    interval: 1m
    input_series:
      - series: 'flexwatch_pool_coverage_ratio{pool="n"}'
        values: 0.9x9 0.5x50
    promql_expr_test:
      - expr: count by (pool) (ALERTS{alertname="FlexwatchLowCoverage", alertstate="firing"})
        eval_time: 30m
        exp_samples: []
      - expr: count by (pool) (ALERTS{alertname="FlexwatchLowCoverage", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{labels: '{pool="n"}', value: 1}]

  - name: FlexwatchDataFault
    interval: 1m
    input_series:
      - series: 'flexwatch_pool_last_fault_timestamp_seconds{pool="n"}'
        values: _x5 300x80
    promql_expr_test:
      - expr: count by (pool) (ALERTS{alertname="FlexwatchDataFault", alertstate="firing"})
        eval_time: 2m
        exp_samples: []
      - expr: count by (pool) (ALERTS{alertname="FlexwatchDataFault", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{pool="n"}', value: 1}]
      - expr: count by (pool) (ALERTS{alertname="FlexwatchDataFault", alertstate="firing"})
        eval_time: 70m
        exp_samples: []

  - name: FlexwatchPoolHeld
    interval: 1m
    input_series:
      - series: 'flexwatch_pool_held{pool="n"}'
        values: _x5 1x9
    promql_expr_test:
      - expr: count by (pool) (ALERTS{alertname="FlexwatchPoolHeld", alertstate="firing"})
        eval_time: 2m
        exp_samples: []
      - expr: count by (pool) (ALERTS{alertname="FlexwatchPoolHeld", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{pool="n"}', value: 1}]
      - expr: count by (pool) (ALERTS{alertname="FlexwatchPoolHeld", alertstate="firing"})
        eval_time: 20m
        exp_samples: []

  - name: FlexwatchActivationOverdue
    interval: 1m
    input_series:
      - series: 'flexwatch_pool_overdue_seconds{pool="north"}'
        values: 0+60x130 0x10
    promql_expr_test:
      - expr: count by (pool) (ALERTS{alertname="FlexwatchActivationOverdue", alertstate="firing"})
        eval_time: 119m
        exp_samples: []
      - expr: count by (pool) (ALERTS{alertname="FlexwatchActivationOverdue", alertstate="firing"})
        eval_time: 122m
        exp_samples: [{labels: '{pool="north"}', value: 1}]
      - expr: count by (pool) (ALERTS{alertname="FlexwatchActivationOverdue", alertstate="firing"})
        eval_time: 136m
        exp_samples: []

  - name: FlexwatchUnknownPool
    interval: 1m
    input_series:
      - series: 'flexwatch_unknown_pool_activations{pool="north"}'
        values: 1x9 stale
    promql_expr_test:
      - expr: count by (pool) (ALERTS{alertname="FlexwatchUnknownPool", alertstate="firing"})
        eval_time: 1m
        exp_samples: []
      - expr: count by (pool) (ALERTS{alertname="FlexwatchUnknownPool", alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{pool="north"}', value: 1}]
      - expr: count by (pool) (ALERTS{alertname="FlexwatchUnknownPool", alertstate="firing"})
        eval_time: 13m
        exp_samples: []

  - name: FlexwatchInputLost
    interval: 1m
    input_series:
      - series: 'flexwatch_rejections_total{reason="expired"}'
        values: 1x200
      - series: 'flexwatch_rejections_total{reason="failed"}'
        values: 0x99 1x100
      - series: 'flexwatch_rejections_total{reason="too_old"}'
        values: 0+1x200
    promql_expr_test:
      - expr: count by (reason) (ALERTS{alertname="FlexwatchInputLost", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{reason="expired"}', value: 1}]
      - expr: count by (reason) (ALERTS{alertname="FlexwatchInputLost", alertstate="firing"})
        eval_time: 80m
        exp_samples: []
      - expr: count by (reason) (ALERTS{alertname="FlexwatchInputLost", alertstate="firing"})
        eval_time: 110m
        exp_samples: [{labels: '{reason="failed"}', value: 1}]

  - name: FlexwatchLag
    interval: 1m
    input_series:
      - series: 'flexwatch_lag_seconds{stage="pools"}'
        values: 1x9 300x9 1x30
      - series: flexwatch_ready
        values: 1x29 0x20
    promql_expr_test:
      - expr: count by (pool) (ALERTS{alertname="FlexwatchLag", alertstate="firing"})
        eval_time: 8m
        exp_samples: []
      - expr: count by (pool) (ALERTS{alertname="FlexwatchLag", alertstate="firing"})
        eval_time: 18m
        exp_samples: [{labels: '{}', value: 1}]
      - expr: count by (pool) (ALERTS{alertname="FlexwatchLag", alertstate="firing"})
        eval_time: 28m
        exp_samples: []
      - expr: count by (pool) (ALERTS{alertname="FlexwatchLag", alertstate="firing"})
        eval_time: 40m
        exp_samples: [{labels: '{}', value: 1}]

  - name: FlexwatchDevicesLag
    interval: 1m
    input_series:
      - series: 'flexwatch_lag_seconds{stage="devices"}'
        values: 1x9 400x9 1x10
      - series: flexwatch_ready
        values: 1x30
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 18m
        exp_samples: [{labels: '{alertname="FlexwatchDevicesLag"}', value: 1}]
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 28m
        exp_samples: []
