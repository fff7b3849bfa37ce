"""The namespaces of `NurReader`, such as `reader.setup` and `reader.gpio`."""
