"""The metraTec reader, with a namespace of less common commands per subject."""
