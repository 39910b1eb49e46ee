"""Convex problems with bounds: find the active set, then solve on the free variables."""
