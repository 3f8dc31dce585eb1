"""The rigs that the benchmarks run on: simulated here, simulated by others, or measured."""
