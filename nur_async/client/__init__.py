"""The readers that applications use. Streams and reconnection are written once, for both."""
