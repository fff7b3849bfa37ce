"""The life of a connection and of its radio, written once for both families."""
