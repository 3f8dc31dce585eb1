"""Trials, sweeps, and the back ends that run them."""
