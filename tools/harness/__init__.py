"""Starts diagate and other Diameter stacks, for tests/interop and benches/compare."""
