"""FOLLOW-UP: use the names that these stand for, and delete this module."""

from gym_taskexp.control.linear.by_features import feature_dynamics as transition
from gym_taskexp.control.linear.closed_loop import second_moments

__all__ = ["second_moments", "transition"]
