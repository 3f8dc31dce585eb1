"""Checks for the authors of agents."""
