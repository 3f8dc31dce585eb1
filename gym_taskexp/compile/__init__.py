"""Users' functions as machine code that means what they mean in Python.

A function is frozen with all that it refers to (`snapshot`), compiled (`compiler`), and compared
with its Python self (`function`). A kernel gets a *handle* to it (`handles`). So the kernel
compiles once for all systems, and Numba can cache it on disk (`kernels`).

Arrays hold one point a column, which lets the kernels' loops vectorise across points.
"""

from gym_taskexp.compile.compiler import Argument
from gym_taskexp.compile.errors import origin, raise_pending
from gym_taskexp.compile.function import PointFunction, Probe
from gym_taskexp.compile.handles import NO_FUNCTION, Handle, call, exists
from gym_taskexp.compile.kernels import in_kernels, inlined, inner_kernel, kernel, routine
from gym_taskexp.compile.optional_arguments import (
    takes_signals,
    takes_step,
    warn_if_step_is_misplaced,
)
from gym_taskexp.compile.snapshot import Frozen, freeze

__all__ = [
    "NO_FUNCTION",
    "Argument",
    "Frozen",
    "Handle",
    "PointFunction",
    "Probe",
    "call",
    "exists",
    "freeze",
    "in_kernels",
    "inlined",
    "inner_kernel",
    "kernel",
    "origin",
    "raise_pending",
    "routine",
    "takes_signals",
    "takes_step",
    "warn_if_step_is_misplaced",
]
