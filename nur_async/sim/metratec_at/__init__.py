"""The simulated AT reader. It parses lines by itself, not with the builders of `wire`."""
