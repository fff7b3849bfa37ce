"""The namespaces of `MetratecReader`, such as `reader.setup` and `reader.gpio`."""
