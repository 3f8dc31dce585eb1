"""The likelihood of runs under a model, by the filter, and the information in them."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.filtering.affine import is_affine_at
from gym_taskexp.filtering.forward_pass import (
    FilterTrack,
    LikelihoodTerms,
    Perturbations,
    StackedRuns,
    filter_runs,
)
from gym_taskexp.filtering.nonlinear import new_bank
from gym_taskexp.models.base import Dynamics, Model
from gym_taskexp.models.scales import first_states, scales_of
from gym_taskexp.numerics.linalg import solve_damped
from gym_taskexp.trajectory import Trajectory

# How far a lane moves its value, in that value's unit.
_MOVE, _VARIANCE_MOVE = 3e-6, 1e-4
# No sensor counts as better than this share of its output's change in a step.
_SENSOR_FLOOR = 1e-7
_NONE = np.zeros(0, dtype=np.int64)


class Likelihood:
    """Of `runs`, as a function of *values*: a row for each run, whose parts the slices name.

    A run is `anchored` if it begins at the rig's start, within the model's `start_std`. Any other
    run's first state, and the input before it, are values to estimate. Of each output, one reading
    in `stride` counts. `Machine` explains `reads_new_input`.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        runs: Sequence[Trajectory],
        parameters: Array,
        reads_new_input: bool = False,
        stride: int = 1,
    ) -> None:
        self.dynamics, self.runs, self.reads_new_input = dynamics, runs, reads_new_input
        self.compiled, self.stride, self.is_affine = dynamics.compiled, stride, False
        if reads_new_input:
            self.compiled = dataclasses.replace(self.compiled, reads_new_input=True)
        dx, du, dy = (
            self.compiled.layout.state_dim,
            self.compiled.layout.input_dim,
            self.compiled.output_dim,
        )
        ends = itertools.pairwise(np.cumsum([0, dynamics.size, dx, dy, dx, du]).tolist())
        self.theta, self.noise, self.sensor, self.first, self.earlier = (slice(*e) for e in ends)
        self.scales = scales_of(dynamics, parameters, runs)
        self.anchored = _begins_at_start(runs) & (dynamics.start_std is not None)
        edges = np.cumsum([0, *(len(run) + 1 for run in runs)])
        outputs = np.vstack([_thinned(run.states, stride) for run in runs])
        inputs = np.vstack([part for run in runs for part in (run.inputs, run.inputs[-1:])])
        if reads_new_input:
            outputs[edges[1:] - 1] = np.nan  # a trajectory ends without that reading's input
        start_var = np.where(self.anchored[:, None], dynamics.start_moments[1], np.nan)
        self.record = StackedRuns(outputs, inputs, edges, start_var)
        self.readings = int(np.isfinite(outputs).sum())
        self.sensor_floor = (_SENSOR_FLOOR * self.scales.outputs) ** 2
        # A parameter that keeps its sign may span decades, so it moves in asinh(θ / knee): a
        # logarithm that can reach zero. Any other's knee is its usual size.
        guess = np.abs(dynamics.belief.mean.ravel())
        self.keeps_sign = ((dynamics.low >= 0) | (dynamics.high <= 0)) & (guess > 0)
        usual = np.where(guess > 0, guess, np.where(dynamics.spread > 0, dynamics.spread, 1.0))
        self.knee = np.where(self.keeps_sign, 1e-3 * guess, usual)

    def of(self, runs: Sequence[Trajectory], parameters: Array) -> Likelihood:
        """Of other runs, read in the same way."""
        return Likelihood(self.dynamics, runs, parameters, self.reads_new_input, self.stride)

    def try_affine(self, values: Array) -> bool:
        """Take `affine`'s short cut from now on, if it holds where the filter goes at `values`."""
        dynamics, rows = self.dynamics, len(self.record.inputs)
        states = np.repeat(values[:, self.first], np.diff(self.record.edges), axis=0)
        if self.is_affine:
            states = np.vstack([track.states for track in self.tracks(values)])
        # A parameter that is zero here may hide a term.
        nearby = (values[0, self.theta] + 0.1 * dynamics.spread).clip(dynamics.low, dynamics.high)
        is_worthwhile = rows > 3 * self.compiled.layout.rows * len(values)
        self.is_affine = is_worthwhile and is_affine_at(
            dynamics, nearby, states, self.record.inputs
        )
        return self.is_affine

    def values(self, model: Model) -> Array:
        """`model` for every run, with a first guess of each run's own values."""
        dynamics, values = self.dynamics, np.empty((len(self.runs), self.earlier.stop))
        values[:, self.theta], values[:, self.noise] = model.parameters.ravel(), model.noise_var
        values[:, self.sensor] = np.maximum(model.sensor_var, self.sensor_floor)
        values[:, self.first], values[:, self.earlier] = (
            dynamics.start_moments[0],
            dynamics.rig.limits.rest,
        )
        if loose := [run for run, known in zip(self.runs, self.anchored, strict=True) if not known]:
            states = first_states(dynamics, model.parameters, loose, self.scales)
            values[~self.anchored, self.first] = states.T
            values[~self.anchored, self.earlier] = [run.inputs[0] for run in loose]
        return values

    def model_at(self, values: Array) -> Model:
        """With the mean of each parameter that has a value in each run."""
        dynamics, theta = self.dynamics, values[:, self.theta]
        parameters = np.where(dynamics.per_run, theta.mean(axis=0), theta[0]).reshape(
            dynamics.shape
        )
        noise, sensor = dynamics.known_noise, dynamics.known_sensor_noise
        return Model(
            parameters,
            values[0, self.noise] if noise is None else noise,
            values[0, self.sensor] if sensor is None else sensor,
        )

    def unknowns(self, with_noise: bool = True) -> tuple[Array, Array]:
        """The values to estimate: those that runs share, and each run's own."""
        dynamics, places = self.dynamics, np.arange(self.earlier.stop)
        is_loose = not self.anchored.all()
        shared = (
            np.flatnonzero(dynamics.belief.free.ravel() & ~dynamics.per_run),
            places[self.noise] if with_noise and dynamics.known_noise is None else _NONE,
            places[self.sensor] if with_noise and dynamics.known_sensor_noise is None else _NONE,
        )
        own = (
            np.flatnonzero(dynamics.per_run),
            places[self.first] if is_loose else _NONE,
            places[self.earlier] if is_loose and self.compiled.layout.memory_dim else _NONE,
        )
        return np.concatenate(shared), np.concatenate(own)

    def units(self, values: Array) -> Array:
        """The size of each value, by which it is moved and in which its derivatives are."""
        units = np.abs(values)
        units[:, self.theta] = np.hypot(values[:, self.theta], self.knee)
        units[:, self.first] = 100 * self.scales.states + 1e-3 * units[:, self.first]
        units[:, self.earlier] = self.scales.inputs
        return units

    def terms(self, values: Array, shared: Array = _NONE, own: Array = _NONE) -> LikelihoodTerms:
        """With derivatives in the `shared` and `own` values, each measured in its unit."""
        varied, units = np.concatenate([shared, own]), self.units(values)
        is_variance = (varied >= self.noise.start) & (varied < self.sensor.stop)
        moves = np.where(is_variance, _VARIANCE_MOVE, _MOVE)
        steps = units[:, varied] * moves
        high = np.append(self.dynamics.high, np.full(values.shape[1] - self.theta.stop, np.inf))
        signs = np.where(values[:, varied] + steps > high[varied], -1.0, 1.0)
        steps[np.ix_(self.anchored, varied >= self.first.start)] = 0.0
        found = self._filtered(values, Perturbations(varied, steps * signs, len(shared)), False)[0]
        factors, count = signs / moves, len(shared)
        with np.errstate(all="ignore"):
            return found._replace(
                gradient=found.gradient * factors,
                shared=found.shared * np.outer(factors[0, :count], factors[0, :count]),
                own=found.own * factors[:, count:, None] * factors[:, None],
            )

    def tracks(self, values: Array) -> list[FilterTrack]:
        """What the filter does in each run."""
        edges = self.record.edges
        whole = self._filtered(values, Perturbations(_NONE, np.zeros((len(values), 0)), 0), True)[1]
        return [FilterTrack(*(part[a:b] for part in whole)) for a, b in itertools.pairwise(edges)]

    def covariates(self, values: Array) -> Array:
        """The Fisher information in θ, less what goes on the noise levels and runs' own values.

        It is zero for a parameter that is known, or is each run's own.
        """
        shared, own = self.unknowns()
        units, count = self.units(values), np.sum(shared < self.theta.stop)
        terms = self.terms(values, shared, own)
        result = np.zeros((self.dynamics.size,) * 2)
        largest = max(np.abs(part).max(initial=0.0) for part in (terms.shared, terms.own))
        if not (terms.cost.sum() < np.inf and largest < 1e140):
            return result
        precision = np.zeros(values.shape[1])
        precision[self.theta] = self.dynamics.belief.precision.ravel()
        cross, block = np.split(terms.own, [len(shared)], axis=2)
        block = block + np.eye(len(own)) * (precision * units**2)[:, None, own]
        left = terms.shared - np.einsum("ros,rot->st", cross, solve_damped(block, cross))
        # The constant leaves out a noise level that has no effect, and only rounding to go by.
        noise = left[count:, count:] + 1e-6 * np.eye(len(shared) - count)
        left = left[:count, :count] - left[:count, count:] @ solve_damped(
            noise, left[count:, :count]
        )
        # What the subtractions leave of a parameter that the others explain is only their error.
        is_seen = np.diag(left) > 1e-8 * np.diag(terms.shared)[:count] + 1e-10
        scale = is_seen / units[0, shared[:count]]
        result[np.ix_(shared[:count], shared[:count])] = (
            (left + left.T) / 2 * np.outer(scale, scale)
        )
        return result

    def _filtered(
        self, values: Array, perturbations: Perturbations, keeps_track: bool
    ) -> tuple[LikelihoodTerms, FilterTrack]:
        runs, noise_var = self.record, values[:, self.noise]
        has_no_noise = not (noise_var.any() or np.nansum(runs.start_var))
        is_read = self.dynamics.is_state_measured and self.readings == runs.outputs.size
        is_certain = has_no_noise or (is_read and noise_var.all())
        filters = 1 + len(perturbations.varied)
        bank = new_bank(self.dynamics, self.scales.states, filters, not is_certain)
        return filter_runs(
            self.compiled, bank, runs, values, perturbations, self.is_affine, keeps_track
        )


def _thinned(readings: Array, stride: int) -> Array:
    if stride == 1:
        return readings
    return np.where((np.cumsum(~np.isnan(readings), axis=0) - 1) % stride, np.nan, readings)


def _begins_at_start(runs: Sequence[Trajectory]) -> Array:
    """False for what follows a gap in a log, or a step that was left out."""
    follows = [
        False,
        *(bool(a.source) and a.source == b.source for a, b in itertools.pairwise(runs)),
    ]
    return ~np.array(follows) & [run.first_step == 0 for run in runs]
