"""The matrix exponential and its integrals, for K small matrices at once.

    φ₂(Z) = Σⱼ Zʲ / (j + 2)!,     φ₁(Z) = I + Z φ₂(Z),     E(Z) = Z φ₁(Z) = exp Z − I.

The series is summed at Z / 2ˢ, where it is short, and then doubled s times:

    φ₂(2Z) = (φ₁ + 2 φ₂ + E φ₂) / 4,     φ₁(2Z) = φ₁ + E φ₁ / 2,     E(2Z) = 2 E + E².

Keeping E in place of exp Z keeps the digits of a slow mode beside a fast one. SciPy's `expm` cannot
be called from a kernel.
"""

from __future__ import annotations

from typing import NamedTuple

from gym_taskexp.checks import Array
from gym_taskexp.compile import inner_kernel, routine
from gym_taskexp.filtering.kalman import multiply_each
from gym_taskexp.numerics.small_matrices import fill

# The series is then right to 2e-10, and its error is the same smooth function in every matrix.
_LARGEST_NORM = 0.25
_DEGREE = 6
_MOST_DOUBLINGS = 200


class Exponentials(NamedTuple):
    """Z, which the caller fills and `exponentiate` spoils, and its functions. Each is n × n × K."""

    exponent: Array
    growth: Array  # E
    phi1: Array
    phi2: Array
    product: Array  # room to work in


@inner_kernel
def exponentiate(matrices: Exponentials) -> None:
    exponent, growth, phi1, phi2, product = matrices
    norm = _largest_row_sum(exponent)
    doublings = 0
    while norm > _LARGEST_NORM and doublings < _MOST_DOUBLINGS:
        norm /= 2
        doublings += 1
    _combine(0.5**doublings, exponent, 0.0, exponent)

    # Horner's rule:  φ₂ = (I + Z (I + Z (…) / 4) / 3) / 2.
    for i in range(len(product)):
        fill(product[i], 0.0)
    for divisor in range(_DEGREE + 2, 1, -1):
        add_identity(product, 1.0 / divisor, phi2)
        multiply_each(exponent, phi2, product)
    add_identity(product, 1.0, phi1)
    multiply_each(exponent, phi1, growth)

    for _ in range(doublings):
        multiply_each(growth, phi2, product)
        _combine(0.5, phi2, 0.25, product)
        _combine(1.0, phi2, 0.25, phi1)
        multiply_each(growth, phi1, product)
        _combine(1.0, phi1, 0.5, product)
        multiply_each(growth, growth, product)
        _combine(2.0, growth, 1.0, product)


@routine
def _largest_row_sum(matrices: Array) -> float:
    size, _, count = matrices.shape
    largest = 0.0
    for k in range(count):
        for i in range(size):
            total = 0.0
            for j in range(size):
                total += abs(matrices[i, j, k])
            largest = max(largest, total)
    return largest


@routine
def _combine(a: float, target: Array, b: float, other: Array) -> None:
    """target ← a target + b other."""
    size, _, count = target.shape
    for i in range(size):
        for j in range(size):
            for k in range(count):
                target[i, j, k] = a * target[i, j, k] + b * other[i, j, k]


@routine
def add_identity(matrices: Array, factor: float, out: Array) -> None:
    """out ← factor (I + matrices)."""
    size, _, count = matrices.shape
    for i in range(size):
        for j in range(size):
            for k in range(count):
                out[i, j, k] = factor * (matrices[i, j, k] + (i == j))
