"""How a kernel steps and measures a `compiled` model, through its handle.

This file imports none of the model's methods, so that a change to one recompiles no kernel.
"""

from __future__ import annotations

from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, routine
from gym_taskexp.compile.handles import call_method


@routine
def advance(model: Handle, points: Array, theta: Array, work: Array) -> None:
    """Step `points` in place, without noise. A model with features leaves φ in `work`."""
    call_method(model[0].advance, model, points, theta, work)


@routine
def sense(model: Handle, points: Array, theta: Array, work: Array) -> None:
    """Leave the outputs, without noise, in the first rows of `work`."""
    call_method(model[0].sense, model, points, theta, work)
