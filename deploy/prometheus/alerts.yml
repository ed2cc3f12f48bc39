# Every exporter of a shard reads the same files, so series are merged with max and never added.
groups:
  - name: ftsync
    rules:
      - alert: FtsyncLagHigh
        expr: max by (project, shard) (ftsync_lag_seconds) > 30
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: Search is behind its source.
          runbook: docs/how-to/runbook.md#ftsynclaghigh

      - alert: FtsyncShardStalled
        expr: |
          (
            max by (project, shard) (ftsync_lag_seconds) > 60
            unless max by (project, shard) (rate(ftsync_events_total[2m])) > 0
            unless max by (project, shard) (rate(ftsync_entities_total[2m])) > 0
            unless max by (project, shard) (rate(ftsync_stage_seconds_count{stage="embed"}[2m])) > 0
          )
          or max by (project, shard) (ftsync_shard_up) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A shard cannot be read, or has pending work and makes no progress.
          runbook: docs/how-to/runbook.md#ftsyncshardstalled

      # The other causes have their own alerts, or clear without an operator.
      - alert: FtsyncBehind
        expr: max by (project, shard, cause) (ftsync_behind{cause=~"stalled|no_outbox|d1|embedder|unchecked|not_built"}) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: An index may be behind its source, and needs an operator.
          runbook: docs/how-to/runbook.md#ftsyncbehind

      - alert: FtsyncNoWorkers
        expr: max by (project, shard) (ftsync_workers) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: No worker serves a shard.
          runbook: docs/how-to/runbook.md#ftsyncnoworkers

      - alert: FtsyncRedisDown
        expr: min by (project) (ftsync_redis_up) == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: Redis cannot be reached.
          runbook: docs/how-to/runbook.md#ftsyncredisdown

      - alert: FtsyncFailedEntities
        expr: |
          max by (project, shard, index) (ftsync_failed_entities) > 0
          or max by (project, shard) (ftsync_failed_events) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Entities or events could not be indexed.
          runbook: docs/how-to/runbook.md#ftsyncfailedentities

      - alert: FtsyncIndexPaused
        expr: max by (project, shard, index) (ftsync_index_paused) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: An index's query no longer runs.
          runbook: docs/how-to/runbook.md#ftsyncindexpaused

      - alert: FtsyncDrift
        expr: max by (project, shard, index) (increase(ftsync_drift_total[1h])) > 0
        labels: { severity: warning }
        annotations:
          summary: An index differed from its query.
          runbook: docs/how-to/runbook.md#ftsyncdrift

      # A WAL keeps its size after one large transaction, which is harmless.
      - alert: FtsyncWalGrowing
        expr: |
          max by (project, shard) (ftsync_file_bytes{file="source_wal"}) > 256e6
          and max by (project, shard) (delta(ftsync_file_bytes{file="source_wal"}[5m])) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: A source's WAL is large and keeps growing.
          runbook: docs/how-to/runbook.md#ftsyncwalgrowing

      - alert: FtsyncExporterMissing
        expr: up{job="ftsync"} == 0 or absent(up{job="ftsync"})
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: An exporter cannot be scraped, so the other alerts have no data from it.
          runbook: docs/how-to/runbook.md#ftsyncexportermissing
