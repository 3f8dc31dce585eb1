"""The filter's pass over many runs, which sums the likelihood and its derivatives.

A reading with innovation e and variance s costs ½ e²/s + ½ log s. With z = e/√s, and with
a = Δe/√s and b = Δs/s from each perturbed filter of the bank:

    gradient += z a + ½ (1 − z²) b,     Fisher information += a aᵀ + ½ b bᵀ.

Each run has a row of *values*: [θ, noise variances, sensor variances, first state, earlier input].
Filter l + 1 has the value at `varied[l]` moved by `steps[run, l]`, and derivatives are for that
whole move. A step's process noise is in proportion to its length.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, inner_kernel, raise_pending, routine
from gym_taskexp.filtering.affine import AffineStep, new_affine_step, predict_affine, tabulate
from gym_taskexp.filtering.nonlinear import FilterBank, predict, update
from gym_taskexp.filtering.playback import Playback, new_playback, rewind, set_piece
from gym_taskexp.filtering.stacking import StackedRuns
from gym_taskexp.models.compiled import CompiledModel
from gym_taskexp.models.layout import input_rows, memory_rows, set_schedule
from gym_taskexp.numerics.small_matrices import fill


class Perturbations(NamedTuple):
    """The first `shared` of the `varied` values are one for all runs. Each run has its own rest."""

    varied: Array
    steps: Array
    shared: int


class LikelihoodTerms(NamedTuple):
    """The negative log-likelihood, less its constant, and its derivatives.

    Attributes:
        cost: For each run.
        undefined_steps: For each run, the rows at which the model had no value.
        gradient: Runs × varied values.
        shared: The Fisher information among the shared values, summed over the runs.
        nuisance: That of each run's nuisance values: runs × those × all varied values.
    """

    cost: Array
    undefined_steps: Array
    gradient: Array
    shared: Array
    nuisance: Array


class FilterTrack(NamedTuple):
    """What the nominal filter did at each row.

    `errors` and `variances` are the innovations', and `predictions` are from earlier rows alone.
    """

    predictions: Array
    errors: Array
    variances: Array
    states: Array
    state_var: Array


class _Workspace(NamedTuple):
    """Each filter's values, one run's information, one reading's a and b, and how to step."""

    values: Array
    information: Array
    error_changes: Array
    variance_changes: Array
    affine: AffineStep
    playback: Playback


def filter_runs(
    model: CompiledModel,
    bank: FilterBank,
    runs: StackedRuns,
    values: Array,
    perturbations: Perturbations,
    is_affine: bool,
    keeps_track: bool,
) -> tuple[LikelihoodTerms, FilterTrack]:
    """The track has no rows, unless `keeps_track`. `is_affine` takes the short cut of `affine`.

    A model that has dead time and no queue gets its inputs by `playback`.
    """
    varied, steps, shared = perturbations
    dx, du, dy = model.layout.state_dim, model.layout.input_dim, model.output_dim
    run_count = len(runs.edges) - 1
    rows = runs.edges[-1]
    count = len(varied)
    width = model.parameter_rows + 2 * dx + dy + du
    for array, shape in (
        (runs.outputs, (rows, dy)),
        (runs.inputs, (rows, du)),
        (runs.schedule, (rows, model.layout.schedule_dim)),
        (runs.drive.times, (rows,)),
        (runs.drive.intervals, (rows,)),
        (runs.drive.values, (rows, du + model.layout.exogenous_dim)),
        (runs.drive.ramps, runs.drive.values.shape),
        (runs.start_var, (run_count, dx)),
        (values, (run_count, width)),
        (steps, (run_count, count)),
        (bank.mean, (dx, 1 + count)),
    ):
        if array.shape != shape:
            raise ValueError(f"an array of shape {array.shape} should be {shape} for this model")

    terms = LikelihoodTerms(
        cost=np.zeros(run_count),
        undefined_steps=np.zeros(run_count),
        gradient=np.zeros((run_count, count)),
        shared=np.zeros((shared, shared)),
        nuisance=np.zeros((run_count, count - shared, count)),
    )
    tracked_rows = rows if keeps_track else 0
    track = FilterTrack(*(np.full((tracked_rows, size), np.nan) for size in (dy, dy, dy, dx, dx)))
    filters = 1 + count
    plays_back = model.delays.longest > model.layout.queue_length
    workspace = _Workspace(
        values=np.empty((width, filters)),
        information=np.empty((count, count)),
        error_changes=np.empty(count),
        variance_changes=np.empty(count),
        affine=new_affine_step(model.layout, filters if is_affine else 0),
        playback=new_playback(runs.drive, filters if plays_back else 0),
    )
    perturbations = Perturbations(varied, steps.copy(), shared)
    _filter_runs(model.handle, bank, runs, values.copy(), perturbations, terms, track, workspace)
    raise_pending()
    terms.cost[np.isnan(terms.cost)] = np.inf
    return terms, track


@inner_kernel
def _filter_runs(
    model: Handle,
    bank: FilterBank,
    runs: StackedRuns,
    values: Array,
    perturbations: Perturbations,
    terms: LikelihoodTerms,
    track: FilterTrack,
    workspace: _Workspace,
) -> None:
    affine = workspace.affine
    playback = workspace.playback
    is_affine = len(affine.durations) > 0
    plays_back = len(playback.elapsed) > 0
    keeps_track = len(track.states) > 0
    inputs = input_rows(model, bank.points)
    noise_var = workspace.values[len(bank.theta) :]
    earlier_input = workspace.values[len(workspace.values) - len(inputs) :]
    for run in range(len(values)):
        first = runs.edges[run]
        last = runs.edges[run + 1] - 1
        _perturb(values[run], perturbations.varied, perturbations.steps[run], workspace.values)
        _start(model, bank, workspace.values, runs.start_var[run])
        rewind(model, bank.theta, earlier_input, first, playback)
        if is_affine:
            tabulate(model, bank, affine)
        fill(workspace.information, 0.0)

        for row in range(first, last + 1):
            is_last_piece = True
            if plays_back:
                is_last_piece = set_piece(model, runs.drive, first, row, playback, bank.points)
            else:
                for i in range(len(inputs)):
                    fill(inputs[i : i + 1], runs.inputs[row, i])
                set_schedule(model, bank.points, runs.schedule, row)
            readings = runs.outputs[row]
            if update(model, bank, readings):
                terms.cost[run] += _add_terms(
                    bank.innovations, bank.innovation_var, readings, terms.gradient[run], workspace
                )
                if keeps_track:
                    _record(bank, readings, track, row)
            else:
                terms.cost[run] = np.inf

            has_value = True
            while row < last:
                _scale(noise_var, runs.drive.intervals[row] * is_last_piece, bank.noise_var)
                if is_affine:
                    has_value &= predict_affine(model, bank, affine)
                else:
                    has_value &= predict(model, bank)
                if is_last_piece:
                    break
                is_last_piece = set_piece(model, runs.drive, first, row, playback, bank.points)
            terms.undefined_steps[run] += not has_value
            if not (terms.cost[run] < np.inf or keeps_track):
                return
        _share_out(workspace.information, terms.shared, terms.nuisance[run])


@routine
def _perturb(values: Array, varied: Array, steps: Array, out: Array) -> None:
    for i in range(len(values)):
        for k in range(out.shape[1]):
            is_moved = k > 0 and varied[k - 1] == i
            out[i, k] = values[i] + steps[k - 1] if is_moved else values[i]


@routine
def _start(model: Handle, bank: FilterBank, values: Array, start_var: Array) -> None:
    """Set each filter from its column of `values`, whose parts follow each other."""
    rest = values
    for target in (bank.theta, bank.noise_var, bank.sensor_var, bank.mean):
        _tile(rest[: len(target)], target)
        rest = rest[len(target) :]
    _tile(rest, memory_rows(model, bank.points))
    for i in range(len(bank.mean)):
        fill(bank.covariance[i], 0.0)
        for k in range(bank.mean.shape[1]):
            is_open = math.isnan(start_var[i])
            bank.covariance[i, i, k] = bank.noise_var[i, k] if is_open else start_var[i]


@routine
def _scale(source: Array, factor: float, target: Array) -> None:
    for i in range(len(target)):
        for k in range(target.shape[1]):
            target[i, k] = factor * source[i, k]


@routine
def _tile(source: Array, target: Array) -> None:
    rows, columns = source.shape
    for i in range(len(target)):
        for first in range(0, target.shape[1], columns):
            for k in range(columns):
                target[i, first + k] = source[i % rows, k]


@routine
def _add_terms(
    innovations: Array, variances: Array, readings: Array, gradient: Array, workspace: _Workspace
) -> float:
    """Add one row's gradient and information, and return its cost."""
    information = workspace.information
    error_changes = workspace.error_changes
    variance_changes = workspace.variance_changes
    count = len(gradient)
    cost = 0.0
    for j in range(len(readings)):
        if math.isnan(readings[j]):
            continue
        inverse_std = 1.0 / math.sqrt(variances[j, 0])
        z = innovations[j, 0] * inverse_std
        cost += 0.5 * z * z - math.log(inverse_std)
        for p in range(count):
            a = (innovations[j, p + 1] - innovations[j, 0]) * inverse_std
            b = (variances[j, p + 1] - variances[j, 0]) * inverse_std * inverse_std
            gradient[p] += z * a + 0.5 * b * (1.0 - z * z)
            error_changes[p] = a
            variance_changes[p] = b
        for p in range(count):
            a = error_changes[p]
            half_b = 0.5 * variance_changes[p]
            if a != 0.0 or half_b != 0.0:
                for q in range(count):
                    information[p, q] += a * error_changes[q] + half_b * variance_changes[q]
    return cost


@routine
def _share_out(information: Array, shared: Array, nuisance: Array) -> None:
    """Add one run's information to the shared values' block, and keep its other rows apart."""
    count = len(shared)
    for p in range(len(information)):
        for q in range(len(information)):
            if p >= count:
                nuisance[p - count, q] = information[p, q]
            elif q < count:
                shared[p, q] += information[p, q]


@routine
def _record(bank: FilterBank, readings: Array, track: FilterTrack, row: int) -> None:
    for j in range(len(readings)):
        track.predictions[row, j] = bank.predictions[j, 0]
        if not math.isnan(readings[j]):
            track.errors[row, j] = bank.innovations[j, 0]
            track.variances[row, j] = bank.innovation_var[j, 0]
    for i in range(len(bank.mean)):
        track.states[row, i] = bank.mean[i, 0]
        track.state_var[row, i] = bank.covariance[i, i, 0]
