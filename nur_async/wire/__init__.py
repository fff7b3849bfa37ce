"""Bytes to values and back. No I/O, clock or asyncio."""

USUAL_TIMEOUT = 3.0
"""Seconds for the reply to a command that does no lengthy work."""
