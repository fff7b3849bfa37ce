"""What every family shares: the connection's life, streams, settings and conditions."""

USUAL_TIMEOUT = 3.0
"""Seconds for the reply to a command that does no lengthy work."""
