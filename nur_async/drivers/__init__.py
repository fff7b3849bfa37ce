"""One table of reader families, and one folder for each."""
