"""Numerical building blocks that know nothing of tasks or models."""
