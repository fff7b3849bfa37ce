"""The NUR binary protocol: one `Command` per packet, in a module per subject."""
