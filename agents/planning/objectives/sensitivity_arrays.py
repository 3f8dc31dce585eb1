"""The arrays that `sensitivity_filter` and its adjoint work on, and the columns of their batches.

There are P filters: the nominal one, and one for each perturbation. Column s P + p of a batch is
filter p at noise sample s.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import routine
from gym_taskexp.models.layout import input_rows, memory_rows, state_rows
from gym_taskexp.models.rollout import Batch


class FilterSettings(NamedTuple):
    noise_samples: Array  # dx × samples
    noise_var: Array  # dx × 1
    sensor_var: Array
    periods: Array  # of the outputs
    state_shifts: Array  # for finite differences
    is_uncertain: bool  # or else the covariance and the gains stay zero, and are not updated


class FilterTrace(NamedTuple):
    """What the filters did, from `states[0]` and `start_covariance`. The adjoint reads it back."""

    states: Array  # H + 1 × dx × P
    start_covariance: Array  # dx × dx × 1
    covariance: Array  # the latest
    whitened: Array  # w, H × dy × samples × (P − 1)
    output_rows: Array  # c, H × dy × dx × 1
    gains: Array  # k, likewise
    inverse_deviations: Array  # 1 / σ, H × dy, which is 0 for a missing reading


class FilterWork(NamedTuple):
    jacobian: Array  # dx × dx × 1
    product: Array  # likewise
    cross_covariance: Array  # dx × 1
    variance: Array  # 1
    output_row: Array  # c, repeated for each filter at each sample: dx × (samples P)
    gain: Array  # likewise
    corrections: Array  # likewise
    innovations: Array  # samples P


def new_trace_and_work(
    steps: int, state_dim: int, output_dim: int, samples: int, filters: int
) -> tuple[FilterTrace, FilterWork]:
    trace = FilterTrace(
        states=np.zeros((steps + 1, state_dim, filters)),
        start_covariance=np.zeros((state_dim, state_dim, 1)),
        covariance=np.zeros((state_dim, state_dim, 1)),
        whitened=np.zeros((steps, output_dim, samples, filters - 1)),
        output_rows=np.zeros((steps, output_dim, state_dim, 1)),
        gains=np.zeros((steps, output_dim, state_dim, 1)),
        inverse_deviations=np.zeros((steps, output_dim)),
    )
    work = FilterWork(
        jacobian=np.zeros((state_dim, state_dim, 1)),
        product=np.zeros((state_dim, state_dim, 1)),
        cross_covariance=np.zeros((state_dim, 1)),
        variance=np.zeros(1),
        output_row=np.zeros((state_dim, samples * filters)),
        gain=np.zeros((state_dim, samples * filters)),
        corrections=np.zeros((state_dim, samples * filters)),
        innovations=np.zeros(samples * filters),
    )
    return trace, work


@routine
def place_filters(
    batch: Batch, states: Array, inputs: Array, noise_samples: Array, is_noisy: bool
) -> None:
    """Fill the batch's first columns with every filter at every noise sample."""
    state_dim, filters = states.shape
    samples = noise_samples.shape[1]
    placed_states = state_rows(batch.model, batch.points)
    for i in range(state_dim):
        for s in range(samples):
            noise = noise_samples[i, s] if is_noisy else 0.0
            for p in range(filters):
                placed_states[i, s * filters + p] = states[i, p] + noise
    repeat_columns(inputs, samples * filters, input_rows(batch.model, batch.points))
    # A sensor may feel the input that acted last.
    repeat_columns(inputs, samples * filters, memory_rows(batch.model, batch.points))


@routine
def repeat_columns(source: Array, columns: int, out: Array) -> None:
    """Fill the first `columns` of `out`, which may have no rows, with copies of `source`."""
    for i in range(len(out)):
        if source.shape[1] == 1:
            shared = source[i, 0]
            for k in range(columns):
                out[i, k] = shared
        else:
            for k in range(columns):
                out[i, k] = source[i, k % source.shape[1]]
