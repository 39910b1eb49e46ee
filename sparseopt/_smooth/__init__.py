"""Smooth minimisation: a direction, a step length, and one loop."""
