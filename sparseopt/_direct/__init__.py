"""Factorizations, one back end a file."""
