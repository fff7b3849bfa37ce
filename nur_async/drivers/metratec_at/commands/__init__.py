"""The namespaces of `MetratecAtReader`, such as `reader.setup` and `reader.gpio`."""
