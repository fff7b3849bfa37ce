"""The metraTec ASCII protocol."""
