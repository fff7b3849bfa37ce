"""What a tag's chip is and holds."""

__all__: list[str] = []
