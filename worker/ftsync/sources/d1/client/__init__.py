"""Talking to D1 through the gateway Worker."""
