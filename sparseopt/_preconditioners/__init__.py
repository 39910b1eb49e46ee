"""Approximate inverses, one kind a file."""
