"""Ready-made features, for a system whose terms are not known."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gym_taskexp.checks import Array, InputError, brief, unknown, whole_number
from gym_taskexp.compile import Frozen
from gym_taskexp.rig import input_names_of, names_of
from gym_taskexp.sizes import MAX_UNKNOWNS

_MAX_ORDER = 20


def feature_library(
    states: int | Sequence[str],
    inputs: int | Sequence[str],
    *,
    exogenous: Sequence[str] = (),
    degree: int = 2,
    waves: Sequence[str] = (),
    harmonics: int = 1,
    products: bool = True,
) -> Callable[..., Array]:
    """A `features` function of candidate terms, which lists their names in its `names`.

    Most of the terms will be idle, so fit it with `estimator="adaptive"`.

    Args:
        states: The states, as the task has them.
        inputs: The inputs, as the task has them.
        exogenous: Signals to take as variables too. The task's `exogenous` must begin with them.
        degree: The library has a constant, and all monomials up to this degree.
        waves: Variables, in radians, of which it also has the sine and the cosine.
        harmonics: It has those of up to this many times the angle.
        products: Whether it has each wave times every other variable, and times its waves.

    Example:
        >>> from gym_taskexp import feature_library
        >>> feature_library(["speed"], ["gas"], degree=2).names
        ('1', 'speed', 'gas', 'speed^2', 'speed*gas', 'gas^2')
    """
    state_names = names_of("states", states, "x")
    input_names = input_names_of(inputs)
    signal_names = _signal_names(exogenous)
    variables = (*state_names, *input_names, *signal_names)
    degree = whole_number("degree", degree, 1, _MAX_ORDER)
    harmonics = whole_number("harmonics", harmonics, 1, _MAX_ORDER)
    _check(variables, waves, products)
    dx = len(state_names)
    du = len(input_names)
    size = len(variables)
    count = _count_terms(size, degree, len(waves), harmonics, products)
    if dx * count > MAX_UNKNOWNS:
        raise InputError(
            f"the library would have {count:,} terms for each of {dx} states: lower degree or "
            f"harmonics, or drop products, for at most {MAX_UNKNOWNS:,} in all"
        )

    # The constant, the variables and the waves come first. Each later term is two earlier ones.
    names = ["1", *variables]
    variable_of_term = [-1, *range(size)]
    multiples = [(variables.index(name), k) for name in waves for k in range(1, harmonics + 1)]
    for index, k in multiples:
        angle = variables[index] if k == 1 else f"{k}*{variables[index]}"
        names += [f"sin({angle})", f"cos({angle})"]
        variable_of_term += [index, index]
    pairs = _monomials(variables, degree, names)
    if products:
        for wave in range(1 + size, len(variable_of_term)):
            for other in range(1, wave):
                if variable_of_term[other] != variable_of_term[wave]:
                    pairs.append((other, wave))
                    names.append(f"{names[other]}*{names[wave]}")
    angles = np.array(multiples, dtype=np.int64).reshape(-1, 2)
    factors = np.array(pairs, dtype=np.int64).reshape(-1, 2)

    def features(x: Array, u: Array, d: Any = (0.0,)) -> Array:
        if len(x) != dx or len(u) != du:
            raise ValueError("give feature_library the task's own states and inputs")
        values = np.empty(count)
        values[0] = 1.0
        for i in range(dx + du):
            values[1 + i] = x[i] if i < dx else u[i - dx]
        for i in range(size - dx - du):
            values[1 + dx + du + i] = d[i]
        for i in range(len(angles)):
            angle = angles[i, 1] * values[1 + angles[i, 0]]
            values[1 + size + 2 * i] = np.sin(angle)
            values[2 + size + 2 * i] = np.cos(angle)
        for i in range(len(factors)):
            values[count - len(factors) + i] = values[factors[i, 0]] * values[factors[i, 1]]
        return values

    vars(features).update(names=tuple(names), exogenous=signal_names)
    return Frozen(features)  # which can be pickled, as a closure cannot


def _signal_names(exogenous: Any) -> tuple[str, ...]:
    is_listed = isinstance(exogenous, list | tuple | dict)
    if not (is_listed and all(isinstance(name, str) for name in exogenous)):
        raise InputError(f"exogenous is {brief(exogenous)}: give a list of the signals' names")
    return tuple(exogenous)


def _count_terms(variables: int, degree: int, waves: int, harmonics: int, products: bool) -> int:
    terms_per_wave = 2 * harmonics
    count = math.comb(variables + degree, degree) + terms_per_wave * waves
    if products:
        count += terms_per_wave * waves * (variables - 1)
        count += terms_per_wave**2 * math.comb(waves, 2)
    return count


def _check(variables: tuple[str, ...], waves: Sequence[str], products: bool) -> None:
    if len(set(variables)) < len(variables):
        raise InputError(f"the variables are {brief(variables)}: give distinct names")
    if not isinstance(waves, list | tuple) or len(set(map(str, waves))) < len(waves):
        raise InputError(f"waves is {brief(waves)}: give a list of distinct variables")
    for name in waves:
        if name not in variables:
            raise unknown("variable in waves", name, variables)
    if not isinstance(products, bool):
        raise InputError(f"products is {brief(products)}: give True or False")


def _monomials(variables: tuple[str, ...], degree: int, names: list[str]) -> list[tuple[int, int]]:
    """Adds those of degree 2 and more to `names`, and gives the places of each one's factors."""
    places: dict[tuple[int, ...], int] = {(i,): 1 + i for i in range(len(variables))}
    pairs = []
    for order in range(2, degree + 1):
        for term in itertools.combinations_with_replacement(range(len(variables)), order):
            places[term] = len(names)
            pairs.append((places[term[:-1]], 1 + term[-1]))
            powers = [(variables[i], term.count(i)) for i in dict.fromkeys(term)]
            names.append("*".join(name if n == 1 else f"{name}^{n}" for name, n in powers))
    return pairs
