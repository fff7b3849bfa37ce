"""The driver of the metraTec readers that speak AT commands."""
