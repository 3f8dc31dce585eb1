"""The value of plans on a regression, x' = A φ(x, u) + w, whose reward needs no filter.

    V = Σₜ mean over the noise samples w of r(x̄ₜ + w, uₜ),   x̄ₜ₊₁ = mean of A φ(x̄ₜ + w, uₜ)

The reward r is φᵀ M φ, or the cost negated. The first state is known, and gets no noise. With n
plans, column s n + k of an array is plan k at noise sample s.

This is a twin of `models.rollout.roll_out`. An ascent rolls out one plan at a time, for which the
shared loop took 1.6 to 1.9 times as long on the drone and the car: here one product gives both A φ
and M φ, and its inner loop runs along the rows.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, call, exists, inner_kernel, raise_pending, routine
from gym_taskexp.models.layout import input_rows, set_schedule, state_rows
from gym_taskexp.numerics.small_matrices import add_dot_products, copy_rows, multiply

NO_PARAMETERS = np.zeros(0)
_COLUMNS_AT_ONCE = 128  # few enough to stay in the processor's cache


class FeatureProblem(NamedTuple):
    """The model, the reward and the start, as kernels take them. It lasts for one kernel's call.

    cost: `NO_FUNCTION` if the reward is φᵀ M φ.
    matrices: [Aᵀ | M], or just Aᵀ for a cost.
    noise_samples: dx × samples.
    schedule: the table from the episode's start. A regression's has only the signals.
    """

    model: Handle
    cost: Handle
    matrices: Array
    noise_samples: Array
    schedule: Array
    state: Array
    step: int


class FeatureTrace(NamedTuple):
    """A rollout's intermediates, each steps × rows × columns. With one step, all steps share it.

    products: [A φ; M φ].
    rewards: in one row, φᵀ M φ or the cost.
    """

    points: Array
    features: Array
    products: Array
    rewards: Array


@partial(routine, allocates=True)
def new_trace(problem: FeatureProblem, steps: int, columns: int) -> FeatureTrace:
    features, products = problem.matrices.shape
    return FeatureTrace(
        np.empty((steps, problem.model[0]["argument_rows"], columns)),
        np.empty((steps, features, columns)),
        np.empty((steps, products, columns)),
        np.empty((steps, 1, columns)),
    )


def plan_values(problem: FeatureProblem, plans: Array) -> Array:
    """V for each of `plans` (steps × du × n), or −inf where the rollout overflows."""
    samples = problem.noise_samples.shape[1]
    values = np.empty(plans.shape[2])
    at_once = max(1, min(_COLUMNS_AT_ONCE // samples, len(values)))
    trace = new_trace(problem, 1, at_once * samples)
    for first in range(0, len(values), at_once):
        some_plans = np.array(plans[:, :, first : first + at_once], float, order="C")
        if some_plans.shape[2] < at_once:
            trace = new_trace(problem, 1, some_plans.shape[2] * samples)
        roll_out_rewards(problem, some_plans, trace, values[first:])
    raise_pending()
    return values


@inner_kernel
def roll_out_rewards(
    problem: FeatureProblem, plans: Array, trace: FeatureTrace, values: Array
) -> None:
    """Fill `trace`, and the first n `values`."""
    steps, _, count = plans.shape
    state_dim, samples = problem.noise_samples.shape
    weight = (-1.0 if exists(problem.cost) else 1.0) / samples
    for k in range(count):
        values[k] = 0.0
    slot = 0
    for t in range(steps):
        last_products = trace.products[slot]
        slot = t if len(trace.points) > 1 else 0
        points = trace.points[slot]
        features = trace.features[slot]
        products = trace.products[slot]
        rewards = trace.rewards[slot]

        if t == 0:
            _place_start(problem.state, state_rows(problem.model, points))
        else:
            _place_states(last_products, problem.noise_samples, state_rows(problem.model, points))
        _place_inputs(plans[t], samples, input_rows(problem.model, points))
        set_schedule(problem.model, points, problem.schedule, problem.step + t)
        call(problem.model[0].function, points, NO_PARAMETERS, problem.step + t, features)
        multiply(problem.matrices, features, products)
        if exists(problem.cost):
            call(problem.cost, points, NO_PARAMETERS, problem.step + t, rewards)
        else:
            _column_dots(features, products[state_dim:], rewards[0])
        for s in range(samples):
            sample_rewards = rewards[0, s * count :]
            for k in range(count):
                values[k] += weight * sample_rewards[k]
    for k in range(count):
        if not math.isfinite(values[k]):
            values[k] = -np.inf


@routine
def _place_start(start: Array, states: Array) -> None:
    for i in range(len(start)):
        for k in range(states.shape[1]):
            states[i, k] = start[i]


@routine
def _place_states(next_states: Array, noise_samples: Array, states: Array) -> None:
    """Put each plan's mean of `next_states` at each noise sample."""
    state_dim, samples = noise_samples.shape
    if samples == 1:
        copy_rows(next_states, states, state_dim)
        return
    count = states.shape[1] // samples
    for i in range(state_dim):
        for k in range(count):
            total = 0.0
            for s in range(samples):
                total += next_states[i, s * count + k]
            mean = total / samples
            for s in range(samples):
                states[i, s * count + k] = mean + noise_samples[i, s]


@routine
def _place_inputs(planned: Array, samples: int, inputs: Array) -> None:
    input_dim, count = planned.shape
    for i in range(input_dim):
        for s in range(samples):
            sample_inputs = inputs[i, s * count :]
            for k in range(count):
                sample_inputs[k] = planned[i, k]


@routine
def _column_dots(left: Array, right: Array, out: Array) -> None:
    """out[k] = left[:, k] · right[:, k]."""
    for k in range(len(out)):
        out[k] = 0.0
    add_dot_products(left, right, len(left), 1.0, out)
