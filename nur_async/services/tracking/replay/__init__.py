"""Recordings as a source of reads."""
