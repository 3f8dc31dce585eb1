"""FOLLOW-UP: use control.linear.controllers, and delete this module."""

from gym_taskexp.control.linear.controllers import AffineController, FilteredController

__all__ = ["AffineController", "FilteredController"]
