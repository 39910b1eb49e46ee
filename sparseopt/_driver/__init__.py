"""Runs a route to the accuracy rule: limits, history, callbacks, restarts and checks."""
