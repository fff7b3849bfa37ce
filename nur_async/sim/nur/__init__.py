"""The simulated NUR reader: its state, and a module of handlers per subject."""
