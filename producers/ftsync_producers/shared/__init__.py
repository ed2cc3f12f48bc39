"""What writers and workers must agree on: the config, values, SQL text, the formats of the outbox
and of events, and the sync state.

Workers import little else from this package. The import contracts in `pyproject.toml` have the rule.
"""
