"""What writers and workers must agree on: the config, values, SQL text, the formats of the outbox
and of events, and the sync state.

It is all that workers import from this package. What only one side uses does not belong here.
"""
