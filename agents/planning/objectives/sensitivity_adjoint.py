"""The gradient of a reward in the inputs, by one pass back over `sensitivity_filter`'s trace.

The gains are held fixed. With z = [x, u], each filter p carries its own adjoint λₜ = ∂V/∂xₜ:

    ∂V/∂zₜ = mean over the noise samples of (∂f/∂z)ᵀ λₜ₊₁ + Σⱼ (∂yⱼ/∂z) ∂V/∂yⱼ

where f is the step and y the outputs after it. Derivatives in z are forward differences. The batch
has one block of columns as the filter has them, and one more for each entry of z, shifted there.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.planning.objectives.sensitivity_arrays import FilterSettings, FilterTrace, place_filters
from gym_taskexp.checks import Array
from gym_taskexp.compile import inner_kernel, routine
from gym_taskexp.models.angles import shortest
from gym_taskexp.models.calls import advance, sense
from gym_taskexp.models.layout import input_rows, set_schedule, state_rows
from gym_taskexp.models.rollout import Batch
from gym_taskexp.numerics.small_matrices import copy_rows, fill


class RewardGradients(NamedTuple):
    """The reward's own gradients, in what the filter left in its trace."""

    whitened: Array  # steps × dy × samples × (P − 1)
    states: Array  # in the nominal state after each step, steps × dx


class AdjointWork(NamedTuple):
    input_shifts: Array  # the sizes of the inputs' shifts, which stay as they are
    input_high: Array  # their upper bounds, likewise
    shifts: Array  # this step's, for each entry of z
    adjoint: Array  # λ over the number of samples, dx × P
    correction_adjoint: Array  # dx × P
    innovation_adjoint: Array  # P


def new_adjoint_work(
    state_dim: int, filters: int, input_shifts: Array, input_high: Array
) -> AdjointWork:
    return AdjointWork(
        input_shifts,
        input_high,
        shifts=np.zeros(state_dim + len(input_shifts)),
        adjoint=np.zeros((state_dim, filters)),
        correction_adjoint=np.zeros((state_dim, filters)),
        innovation_adjoint=np.zeros(filters),
    )


@inner_kernel
def adjoint_pass(
    batch: Batch,
    settings: FilterSettings,
    trace: FilterTrace,
    work: AdjointWork,
    inputs: Array,
    schedule: Array,
    reward: RewardGradients,
    gradients: Array,
) -> None:
    """Fill `gradients` (steps × len(z) × P) with ∂V/∂z, for `inputs` (steps × du × (1 or P))."""
    state_dim, samples = settings.noise_samples.shape
    steps, size, filters = gradients.shape
    block = samples * filters
    for t in range(steps - 1, -1, -1):
        for i in range(state_dim):
            for p in range(filters):
                work.adjoint[i, p] = gradients[t + 1, i, p] / samples if t + 1 < steps else 0.0
            work.adjoint[i, 0] += reward.states[t, i] / samples

        place_filters(batch, trace.states[t], inputs[t], settings.noise_samples, t > 0)
        _repeat_block(batch.points, block)
        _shift_blocks(batch, settings.state_shifts, work, block)
        set_schedule(batch.model, batch.points, schedule, t)
        advance(batch.model, batch.points, batch.theta, batch.work)
        set_schedule(batch.model, batch.points, schedule, t + 1)
        sense(batch.model, batch.points, batch.theta, batch.work)

        gradient = gradients[t]
        fill(gradient, 0.0)
        for s in range(samples):
            _add_through_states(batch.points, work.adjoint, s * filters, block, gradient)
            if filters > 1:
                _add_through_outputs(batch.work, settings, trace, work, reward, t, s, gradient)
        for i in range(size):
            for p in range(filters):
                gradient[i, p] /= work.shifts[i]


@routine
def _repeat_block(points: Array, block: int) -> None:
    for i in range(len(points)):
        for first in range(block, points.shape[1], block):
            copy = points[i, first:]
            for k in range(block):
                copy[k] = points[i, k]


@routine
def _shift_blocks(batch: Batch, state_shifts: Array, work: AdjointWork, block: int) -> None:
    """Shift entry i of z in block 1 + i, and note by how much."""
    states = state_rows(batch.model, batch.points)
    inputs = input_rows(batch.model, batch.points)
    for i in range(len(work.shifts)):
        if i < len(states):
            row = states[i]
            shift = state_shifts[i]
        else:
            index = i - len(states)
            row = inputs[index]
            shift = work.input_shifts[index]
            if row[0] + shift > work.input_high[index]:  # a model may clip there
                shift = -shift
        work.shifts[i] = shift
        shifted = row[(1 + i) * block :]
        for k in range(block):
            shifted[k] += shift


@routine
def _add_through_states(
    next_states: Array, adjoint: Array, first: int, block: int, gradient: Array
) -> None:
    """Add λ · (the change in x'), for the noise sample whose columns begin at `first`."""
    size, filters = gradient.shape
    for m in range(len(adjoint)):
        base = next_states[m, first:]
        for i in range(size):
            shifted = base[(1 + i) * block :]
            for p in range(filters):
                gradient[i, p] += adjoint[m, p] * (shifted[p] - base[p])


@routine
def _add_through_outputs(
    outputs: Array,
    settings: FilterSettings,
    trace: FilterTrace,
    work: AdjointWork,
    reward: RewardGradients,
    t: int,
    s: int,
    gradient: Array,
) -> None:
    """Add ∂V/∂y · (the change in y) for noise sample s, by undoing its updates, the last first."""
    state_dim, samples = settings.noise_samples.shape
    size, filters = gradient.shape
    correction_adjoint = work.correction_adjoint
    innovation_adjoint = work.innovation_adjoint
    copy_rows(work.adjoint, correction_adjoint, state_dim)
    for j in range(len(settings.periods) - 1, -1, -1):
        output_row = trace.output_rows[t, j]
        gain = trace.gains[t, j]
        innovation_adjoint[0] = 0.0
        for p in range(1, filters):
            total = reward.whitened[t, j, s, p - 1] * trace.inverse_deviations[t, j]
            for m in range(state_dim):
                total += gain[m, 0] * correction_adjoint[m, p]
            for m in range(state_dim):
                correction_adjoint[m, p] -= output_row[m, 0] * total
            innovation_adjoint[p] = total
            innovation_adjoint[0] -= total  # each innovation is measured from the nominal output
        base = outputs[j, s * filters :]
        period = settings.periods[j]
        for i in range(size):
            shifted = base[(1 + i) * samples * filters :]
            for p in range(filters):
                gradient[i, p] -= innovation_adjoint[p] * shortest(shifted[p] - base[p], period)
