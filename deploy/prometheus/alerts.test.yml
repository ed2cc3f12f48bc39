# promtool test rules alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  # Two exporters of one shard give one alert.
  - interval: 1m
    input_series:
      - { series: 'ftsync_lag_seconds{project="p", shard="0", instance="a"}', values: 0 0 60+60x8 }
      - { series: 'ftsync_lag_seconds{project="p", shard="0", instance="b"}', values: 0 0 60+60x8 }
    promql_expr_test:
      - expr: sum without (alertstate, severity) (ALERTS{alertname="FtsyncLagHigh", alertstate="firing"})
        eval_time: 1m
        exp_samples: []
      - expr: sum without (alertstate, severity) (ALERTS{alertname="FtsyncLagHigh", alertstate="firing"})
        eval_time: 4m
        exp_samples:
          - { labels: '{alertname="FtsyncLagHigh", project="p", shard="0"}', value: 1 }

  # A shard that is behind but working is not stalled.
  - interval: 1m
    input_series:
      - { series: 'ftsync_lag_seconds{project="p", shard="0"}', values: 0+60x10 }
      - { series: 'ftsync_events_total{project="p", shard="0"}', values: 5x10 }
      - { series: 'ftsync_lag_seconds{project="p", shard="1"}', values: 0+60x10 }
      - { series: 'ftsync_entities_total{project="p", shard="1"}', values: 0+900x10 }
      - { series: 'ftsync_shard_up{project="p", shard="2"}', values: 1 1 0x8 }
    promql_expr_test:
      - expr: sum without (alertstate, severity) (ALERTS{alertname="FtsyncShardStalled", alertstate="firing"})
        eval_time: 1m
        exp_samples: []
      - expr: sum without (alertstate, severity) (ALERTS{alertname="FtsyncShardStalled", alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - { labels: '{alertname="FtsyncShardStalled", project="p", shard="0"}', value: 1 }
          - { labels: '{alertname="FtsyncShardStalled", project="p", shard="2"}', value: 1 }

  # Missing ftsync tables raise an alert, but a backfill does not.
  - interval: 1m
    input_series:
      - { series: 'ftsync_behind{project="p", shard="0", cause="no_outbox"}', values: 0 0 1x8 }
      - { series: 'ftsync_behind{project="p", shard="1", cause="backfilling"}', values: 1x10 }
    promql_expr_test:
      - expr: sum without (alertstate, severity) (ALERTS{alertname="FtsyncBehind", alertstate="firing"})
        eval_time: 1m
        exp_samples: []
      - expr: sum without (alertstate, severity) (ALERTS{alertname="FtsyncBehind", alertstate="firing"})
        eval_time: 4m
        exp_samples:
          - { labels: '{alertname="FtsyncBehind", project="p", shard="0", cause="no_outbox"}', value: 1 }

  # The last worker stops.
  - interval: 1m
    input_series:
      - { series: 'ftsync_workers{project="p", shard="0"}', values: 2 1 0x8 }
    promql_expr_test:
      - expr: sum without (alertstate, severity) (ALERTS{alertname="FtsyncNoWorkers", alertstate="firing"})
        eval_time: 1m
        exp_samples: []
      - expr: sum without (alertstate, severity) (ALERTS{alertname="FtsyncNoWorkers", alertstate="firing"})
        eval_time: 4m
        exp_samples:
          - { labels: '{alertname="FtsyncNoWorkers", project="p", shard="0"}', value: 1 }

  # One host loses Redis.
  - interval: 1m
    input_series:
      - { series: 'ftsync_redis_up{project="p", instance="a"}', values: 1 1 0x8 }
      - { series: 'ftsync_redis_up{project="p", instance="b"}', values: 1x10 }
    promql_expr_test:
      - expr: sum without (alertstate, severity) (ALERTS{alertname="FtsyncRedisDown", alertstate="firing"})
        eval_time: 1m
        exp_samples: []
      - expr: sum without (alertstate, severity) (ALERTS{alertname="FtsyncRedisDown", alertstate="firing"})
        eval_time: 4m
        exp_samples:
          - { labels: '{alertname="FtsyncRedisDown", project="p"}', value: 1 }

  # Retries do not clear a failure.
  - interval: 1m
    input_series:
      - { series: 'ftsync_failed_entities{project="p", shard="0", index="i"}', values: 0 1x9 }
    promql_expr_test:
      - expr: sum without (alertstate, severity) (ALERTS{alertname="FtsyncFailedEntities", alertstate="firing"})
        eval_time: 3m
        exp_samples: []
      - expr: sum without (alertstate, severity) (ALERTS{alertname="FtsyncFailedEntities", alertstate="firing"})
        eval_time: 7m
        exp_samples:
          - { labels: '{alertname="FtsyncFailedEntities", project="p", shard="0", index="i"}', value: 1 }

  # A schema change breaks a query.
  - interval: 1m
    input_series:
      - { series: 'ftsync_index_paused{project="p", shard="0", index="i"}', values: 0 0 1x8 }
    promql_expr_test:
      - expr: sum without (alertstate, severity) (ALERTS{alertname="FtsyncIndexPaused", alertstate="firing"})
        eval_time: 1m
        exp_samples: []
      - expr: sum without (alertstate, severity) (ALERTS{alertname="FtsyncIndexPaused", alertstate="firing"})
        eval_time: 4m
        exp_samples:
          - { labels: '{alertname="FtsyncIndexPaused", project="p", shard="0", index="i"}', value: 1 }

  # Only new drift counts.
  - interval: 1m
    input_series:
      - { series: 'ftsync_drift_total{project="p", shard="0", index="i"}', values: 7 7 7 9x7 }
    promql_expr_test:
      - expr: sum without (alertstate, severity) (ALERTS{alertname="FtsyncDrift", alertstate="firing"})
        eval_time: 2m
        exp_samples: []
      - expr: sum without (alertstate, severity) (ALERTS{alertname="FtsyncDrift", alertstate="firing"})
        eval_time: 4m
        exp_samples:
          - { labels: '{alertname="FtsyncDrift", project="p", shard="0", index="i"}', value: 1 }

  # One WAL grows without end, and another only stays large.
  - interval: 1m
    input_series:
      - { series: 'ftsync_file_bytes{project="p", shard="0", file="source_wal"}', values: 200000000+20000000x20 }
      - { series: 'ftsync_file_bytes{project="p", shard="1", file="source_wal"}', values: 0 900000000x19 }
    promql_expr_test:
      - expr: sum without (alertstate, severity) (ALERTS{alertname="FtsyncWalGrowing", alertstate="firing"})
        eval_time: 8m
        exp_samples: []
      - expr: sum without (alertstate, severity) (ALERTS{alertname="FtsyncWalGrowing", alertstate="firing"})
        eval_time: 18m
        exp_samples:
          - { labels: '{alertname="FtsyncWalGrowing", project="p", shard="0"}', value: 1 }

  # A target stops answering.
  - interval: 1m
    input_series:
      - { series: 'up{job="ftsync", instance="a"}', values: 1 1 0x8 }
    promql_expr_test:
      - expr: sum without (alertstate, severity) (ALERTS{alertname="FtsyncExporterMissing", alertstate="firing"})
        eval_time: 1m
        exp_samples: []
      - expr: sum without (alertstate, severity) (ALERTS{alertname="FtsyncExporterMissing", alertstate="firing"})
        eval_time: 4m
        exp_samples:
          - { labels: '{alertname="FtsyncExporterMissing", job="ftsync", instance="a"}', value: 1 }
