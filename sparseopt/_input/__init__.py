"""Checks what callers pass, once, and puts it in canonical form."""
