"""A URL becomes a byte stream. Nothing here knows a packet."""
