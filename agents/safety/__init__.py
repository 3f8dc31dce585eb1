"""Exploring within a rig's limits, and judging when the controller is good enough."""
