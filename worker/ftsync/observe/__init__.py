"""What people and Prometheus see of a running project: status, `/healthz` and the metrics.

It only reads. Whether an index may be behind is decided in `ftsync.health`.
"""
