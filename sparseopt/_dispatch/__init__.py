"""Chooses a route from estimates, and changes it when the evidence does."""
