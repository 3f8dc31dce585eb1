"""The checks. Each takes a `FittedLog`, and returns a `Finding` or None."""
