"""What a model that was fitted by the filter says of single runs."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from agents.estimation.fisher_scoring import Descent
from agents.estimation.posterior import Prediction
from agents.estimation.starts import descent_of
from gym_taskexp.checks import Array
from gym_taskexp.filtering.forward_pass import Track
from gym_taskexp.filtering.likelihood import Likelihood
from gym_taskexp.models.base import Dynamics, Model
from gym_taskexp.numerics.linalg import solve_damped
from gym_taskexp.trajectory import Trajectory, part

# All that a held-out run may show of itself to fix its first state and its own parameters: so many
# samples, and at most this share of it.
OPENING, _OPENING_SHARE = 50, 0.25


def filtered_predictions(
    dynamics: Dynamics,
    model: Model,
    runs: Sequence[Trajectory],
    values: Array | None,
    reads_new_input: bool,
) -> list[Prediction]:
    """At the fitted `values` or, for held-out runs, at those that their openings give."""
    runs = [run for run in runs if len(run)]
    if values is None:
        steps = (
            min(OPENING - 1, max(int(_OPENING_SHARE * len(r)), dynamics.rig.state_dim))
            for r in runs
        )
        openings = [part(run, 0, count) for run, count in zip(runs, steps, strict=True)]
        if dynamics.start_moments[1].any():  # the start is not known, so the opening must tell
            openings = [dataclasses.replace(run, first_step=1) for run in openings]
        likelihood = Likelihood(dynamics, openings, model.parameters, reads_new_input)
        shared, own = likelihood.unknowns()
        values = (
            Descent(likelihood, shared[:0], own).minimise(likelihood.values(model), 1e-4).values
        )
    whole = Likelihood(dynamics, runs, model.parameters, reads_new_input)
    tracks = whole.tracks(values)
    # A filter with no readings and no doubt runs free.
    values, whole.record.outputs[:], whole.record.start_var[:] = values.copy(), np.nan, 0.0
    values[:, whole.noise] = 0.0
    return list(map(_prediction, tracks, whole.tracks(values)))


def continued_prediction(
    likelihood: Likelihood, model: Model, values: Array, run: Trajectory
) -> Prediction | None:
    """For a held-out `run` that goes on from a fitted one, whose filter knows where it begins."""
    for before, own in zip(likelihood.runs, values, strict=True):
        meets = np.array_equal(before.states[-1], run.states[0], equal_nan=True)
        if meets and (before.source, before.first_step + len(before)) == (
            run.source,
            run.first_step,
        ):
            states, inputs = (
                np.vstack([before.states, run.states[1:]]),
                np.vstack([before.inputs, run.inputs]),
            )
            joined = dataclasses.replace(before, states=states, inputs=inputs, lines=None)
            whole = Likelihood(
                likelihood.dynamics, [joined], model.parameters, likelihood.reads_new_input
            )
            (seen,) = whole.tracks(own[None])
            whole.record.outputs[len(before) + 1 :] = np.nan
            (free,) = whole.tracks(own[None])
            return Prediction(*(rows[len(before) :] for rows in _prediction(seen, free)))
    return None


def _prediction(seen: Track, free: Track) -> Prediction:
    spread = np.sqrt(seen.variances)
    return Prediction(
        seen.predictions, seen.errors, spread, free.predictions, seen.states, free.states
    )


def per_run_values(likelihood: Likelihood, values: Array) -> dict[str, tuple[Array, Array]]:
    """Each run's own parameters, with errors that allow for those of the shared values."""
    dynamics, descent = likelihood.dynamics, descent_of(likelihood)
    if not dynamics.per_run.any():
        return {}
    terms = descent.assess(values).terms
    cross, block = np.split(terms.own, [len(descent.shared)], axis=2)

    def variances(ridge: float) -> Array:
        inverse = solve_damped(block, np.broadcast_to(np.eye(block.shape[1]), block.shape), ridge)
        gain = inverse @ cross
        left = terms.shared - np.einsum("ros,rot->st", cross, gain)
        left += np.diag(ridge * np.diag(terms.shared) + (descent.shared >= likelihood.noise.start))
        shared = solve_damped(left, np.eye(len(left)))
        return np.asarray(
            np.einsum("roo->ro", inverse) + np.einsum("ros,st,rot->ro", gain, shared, gain)
        )

    coarse, fine = variances(1e-8), variances(1e-9)
    is_fixed = (fine <= 1.5 * coarse) & (np.einsum("roo->ro", block) > 1e-10)
    errors = np.where(
        is_fixed, np.sqrt(np.abs(fine)) * likelihood.units(values)[:, descent.own], np.inf
    )
    return {
        dynamics.parameter_names[index]: (values[:, index], errors[:, place])
        for place, index in enumerate(np.flatnonzero(dynamics.per_run))
    }
