"""Benchmarks of sparseopt. Run ``python -m perf --help`` from the checkout (Linux)."""
