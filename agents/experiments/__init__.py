"""Keeps `taskexp` scripts working that an earlier release installed."""
