"""Starts diagate and other Diameter stacks, for the Python tests and benchmarks."""
