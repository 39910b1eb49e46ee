"""Compiled modules, built from cython_ext/."""
