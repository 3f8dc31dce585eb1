"""Users' functions as machine code that means what they mean in Python.

A function is frozen with all that it refers to (`snapshot`), compiled (`compiler`), and compared
with its Python self (`function`). Kernels take its *address*, so they compile once, for all
systems, and Numba can cache them on disk (`kernels`).

Arrays hold one point a column, which lets the kernels' loops vectorise across points.
"""

from gym_taskexp.native.compiler import Argument
from gym_taskexp.native.faults import origin, raise_pending
from gym_taskexp.native.function import PointFunction, Probe, takes_step
from gym_taskexp.native.kernels import call, inner_kernel, kernel, multiply, routine
from gym_taskexp.native.snapshot import Frozen, freeze

__all__ = [
    "Argument",
    "Frozen",
    "PointFunction",
    "Probe",
    "call",
    "freeze",
    "inner_kernel",
    "kernel",
    "multiply",
    "origin",
    "raise_pending",
    "routine",
    "takes_step",
]
