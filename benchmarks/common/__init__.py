"""What the benchmarks share: their command line, trials, clocks and statistics."""
