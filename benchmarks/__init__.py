"""Studies of speed, size and power. Run one from the checkout as ``python -m benchmarks.NAME``."""
