"""Reporting on a running project: `status`, `/healthz` and the Prometheus metrics.

This package only reads. `ftsync.health` decides whether an index may be behind.
"""
