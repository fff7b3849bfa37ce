"""metraTec's AT protocol."""
