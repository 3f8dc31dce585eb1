"""The likelihood of runs under a model, by the filter, as a function of `value_layout`'s values."""

from __future__ import annotations

import copy
import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.filtering.fisher_information import BlockInformation
from gym_taskexp.filtering.forward_pass import (
    FilterTrack,
    LikelihoodTerms,
    Perturbations,
    filter_runs,
)
from gym_taskexp.filtering.nonlinear import new_bank
from gym_taskexp.filtering.stacking import StackedRuns, begins_at_start, check_runs, stack_runs
from gym_taskexp.filtering.value_layout import NO_INDICES, Indices, Unknowns, ValueLayout
from gym_taskexp.models.base import Dynamics, Model
from gym_taskexp.models.scales import first_states, mean_interval, scales_of
from gym_taskexp.numerics.linalg import diagonal
from gym_taskexp.trajectory import Trajectory

# The steps of the finite differences, in each value's unit.
_STEP = 3e-6
_VARIANCE_STEP = 1e-4
# No sensor counts as better than this share of its output's change in a step.
_SENSOR_FLOOR = 1e-7
_KNEE = 1e-3  # of the guess, for a parameter that keeps its sign
_LARGEST_INFORMATION = 1e140  # whose square is still finite


class Likelihood:
    """The likelihood of `runs`. Rough `parameters` serve to find the sizes of the states.

    Attributes:
        reads_new_input: Whether a sensor feels the input on its own row, or else the one before.
        has_two_timings: Whether that makes a difference.
        stride: Of each output, one reading in this many counts.
        high: Each value's upper bound, which no finite difference may cross.
        readings: How many readings count.
        is_affine: Whether the filter takes the short cut of `affine`.
        is_anchored: For each run, whether it begins at the rig's start, within `start_std`. Any
            other run's initial conditions are unknowns.
        noise_scale: For each state, a `noise_var` that would move it as far as it moves in a row.
        keeps_sign: For each parameter, whether its bounds give it one sign. It may then span
            decades, and is searched in asinh(θ / knee): a logarithm that can reach zero.
        knee: The size below which each parameter counts as small.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        runs: Sequence[Trajectory],
        parameters: Array,
        reads_new_input: bool = False,
        stride: int = 1,
        is_affine: bool = False,
    ) -> None:
        check_runs(dynamics, runs)
        dynamics = dynamics.for_runs(runs)
        self.dynamics = dynamics
        self.runs = runs
        self.reads_new_input = reads_new_input
        self.stride = stride
        self.is_affine = is_affine
        self._stepped = _as_stepped(dynamics, runs)
        self.compiled = self._stepped.compiled
        if reads_new_input:
            self.compiled = dataclasses.replace(self.compiled, reads_new_input=True)
        is_held = ~dynamics.rig.is_interpolated[: dynamics.layout.input_dim]
        has_jumps = is_held.any() or any(run.has_held_inputs for run in runs)
        self.has_two_timings = bool(dynamics.layout.holds_input and has_jumps)
        self.layout = ValueLayout.of(dynamics)
        self.high = np.full(self.layout.width, np.inf)
        self.high[self.layout.theta] = dynamics.high

        self.is_anchored = begins_at_start(runs) & (dynamics.start_std is not None)
        start_var = np.where(self.is_anchored[:, None], dynamics.start_moments[1], np.nan)
        self.stacked = stack_runs(self._stepped, runs, start_var, stride, reads_new_input)
        self.readings = int(np.isfinite(self.stacked.outputs).sum())

        self.scales = scales_of(dynamics, parameters, runs)
        self.sensor_floor = (_SENSOR_FLOOR * self.scales.outputs) ** 2
        self.noise_scale = self.scales.states**2 / mean_interval(dynamics, runs)
        guess = np.abs(dynamics.belief.mean.ravel())
        spread = np.where(dynamics.spread > 0, dynamics.spread, 1.0)
        self.keeps_sign = ((dynamics.low >= 0) | (dynamics.high <= 0)) & (guess > 0)
        self.knee = np.where(self.keeps_sign, _KNEE * guess, np.where(guess > 0, guess, spread))

    def of(self, runs: Sequence[Trajectory], parameters: Array) -> Likelihood:
        """The likelihood of other runs, which are read and filtered in the same way."""
        return Likelihood(
            self.dynamics, runs, parameters, self.reads_new_input, self.stride, self.is_affine
        )

    def with_affine(self, is_affine: bool) -> Likelihood:
        changed = copy.copy(self)
        changed.is_affine = is_affine
        return changed

    def values(self, model: Model) -> Array:
        """`model` for every run, with a first guess of each run's initial conditions."""
        dynamics = self.dynamics
        layout = self.layout
        values = np.empty((len(self.runs), layout.width))
        values[:, layout.theta] = model.parameters.ravel()
        values[:, layout.noise_var] = model.noise_var
        values[:, layout.sensor_var] = np.maximum(model.sensor_var, self.sensor_floor)
        values[:, layout.first_state] = dynamics.start_moments[0]
        values[:, layout.earlier_input] = dynamics.rig.limits.rest
        unanchored = list(itertools.compress(self.runs, ~self.is_anchored))
        if unanchored:
            states = first_states(dynamics, model.parameters, unanchored, self.scales)
            values[~self.is_anchored, layout.first_state] = states.T
            values[~self.is_anchored, layout.earlier_input] = [run.inputs[0] for run in unanchored]
        return values

    def model_at(self, values: Array) -> Model:
        """The model in `values`. A `per_run` parameter gets its mean over the runs."""
        dynamics = self.dynamics
        theta = values[:, self.layout.theta]
        parameters = np.where(dynamics.per_run, theta.mean(axis=0), theta[0])
        noise_var = dynamics.known_noise
        if noise_var is None:
            noise_var = values[0, self.layout.noise_var]
        sensor_var = dynamics.known_sensor_noise
        if sensor_var is None:
            sensor_var = values[0, self.layout.sensor_var]
        return Model(parameters.reshape(dynamics.shape), noise_var, sensor_var)

    def unknowns(self, with_noise: bool = True) -> Unknowns:
        dynamics = self.dynamics
        layout = self.layout
        is_shared = np.zeros(layout.width, dtype=bool)
        is_shared[layout.theta] = dynamics.belief.free.ravel() & ~dynamics.per_run
        if with_noise:
            is_shared[layout.noise_var] = dynamics.known_noise is None
            is_shared[layout.sensor_var] = dynamics.known_sensor_noise is None
        is_nuisance = np.zeros(layout.width, dtype=bool)
        is_nuisance[layout.theta] = dynamics.per_run
        if not self.is_anchored.all():
            is_nuisance[layout.first_state] = True
            is_nuisance[layout.earlier_input] = dynamics.layout.memory_dim > 0
        return Unknowns(np.flatnonzero(is_shared), np.flatnonzero(is_nuisance))

    def parameter_units(self, theta: Array) -> Array:
        """The change in a flat θ for a unit change in asinh(θ / knee)."""
        return np.hypot(theta, self.knee)

    def units(self, values: Array) -> Array:
        """The size of each value. Steps and derivatives are measured in these units."""
        layout = self.layout
        units = np.abs(values)
        units[:, layout.theta] = self.parameter_units(values[:, layout.theta])
        # Large enough for a difference in a first state to stand clear of the integrator's error.
        units[:, layout.first_state] = (
            100 * self.scales.states + 1e-3 * units[:, layout.first_state]
        )
        units[:, layout.earlier_input] = self.scales.inputs
        return units

    def terms(
        self, values: Array, shared: Indices = NO_INDICES, nuisance: Indices = NO_INDICES
    ) -> LikelihoodTerms:
        """The negative log-likelihood, and its derivatives in those values by differences."""
        varied = np.concatenate([shared, nuisance])
        count = len(shared)
        relative_steps = np.where(self.layout.is_variance(varied), _VARIANCE_STEP, _STEP)
        steps = self.units(values)[:, varied] * relative_steps
        signs = np.where(values[:, varied] + steps > self.high[varied], -1.0, 1.0)
        steps[self.is_anchored[:, None] & self.layout.is_initial_condition(varied)] = 0.0

        perturbations = Perturbations(varied, steps * signs, count)
        per_step, _ = self._filter(self.stacked, values, perturbations, keeps_track=False)
        if not len(varied):
            return per_step
        per_unit = signs / relative_steps
        with np.errstate(all="ignore"):
            return per_step._replace(
                gradient=per_step.gradient * per_unit,
                shared=per_step.shared * np.outer(per_unit[0, :count], per_unit[0, :count]),
                nuisance=per_step.nuisance * per_unit[:, count:, None] * per_unit[:, None],
            )

    def tracks(self, values: Array, rows_read: int | None = None) -> list[FilterTrack]:
        """What the filter does in each run. After `rows_read` rows in all, it gets no readings."""
        stacked = self.stacked
        if rows_read is not None:
            stacked = stacked._replace(outputs=stacked.outputs.copy())
            stacked.outputs[rows_read:] = np.nan
        return self._tracks(stacked, values)

    def free_runs(self, values: Array) -> list[FilterTrack]:
        """Each run from its inputs alone: a filter with no readings and no uncertainty."""
        stacked = self.stacked._replace(
            outputs=np.full_like(self.stacked.outputs, np.nan),
            start_var=np.zeros_like(self.stacked.start_var),
        )
        noiseless = values.copy()
        noiseless[:, self.layout.noise_var] = 0.0
        return self._tracks(stacked, noiseless)

    def covariates(self, values: Array) -> Array:
        """The Fisher information in θ, once the noise levels and nuisance parameters are estimated.

        It is zero for a parameter that is known or `per_run`, and where the filter fails.
        """
        shared, nuisance = self.unknowns()
        terms = self.terms(values, shared, nuisance)
        covariates = np.zeros((self.dynamics.size, self.dynamics.size))
        largest = max(np.abs(block).max(initial=0.0) for block in (terms.shared, terms.nuisance))
        if not (terms.cost.sum() < np.inf and largest < _LARGEST_INFORMATION):
            return covariates
        information = BlockInformation.of(terms)
        units = self.units(values)
        precision = np.zeros(self.layout.width)
        precision[self.layout.theta] = self.dynamics.belief.precision.ravel()
        diagonal(information.nuisance)[...] += (precision * units**2)[:, nuisance]

        parameters = shared[self.layout.is_parameter(shared)]
        per_unit = 1 / units[0, parameters]
        in_units = information.in_parameters(len(parameters))
        covariates[np.ix_(parameters, parameters)] = in_units * np.outer(per_unit, per_unit)
        return covariates

    def _tracks(self, stacked: StackedRuns, values: Array) -> list[FilterTrack]:
        unperturbed = Perturbations(NO_INDICES, np.zeros((len(values), 0)), 0)
        _, whole = self._filter(stacked, values, unperturbed, keeps_track=True)
        return [
            FilterTrack(*(rows[start:stop] for rows in whole))
            for start, stop in itertools.pairwise(stacked.edges)
        ]

    def _filter(
        self, stacked: StackedRuns, values: Array, perturbations: Perturbations, keeps_track: bool
    ) -> tuple[LikelihoodTerms, FilterTrack]:
        noise_var = values[:, self.layout.noise_var]
        has_no_noise = not (noise_var.any() or np.nansum(stacked.start_var))
        is_state_read = self.dynamics.is_state_measured and self.readings == stacked.outputs.size
        is_certain = has_no_noise or (is_state_read and noise_var.all())
        filters = 1 + len(perturbations.varied)
        bank = new_bank(self._stepped, self.scales.states, filters, not is_certain)
        return filter_runs(
            self.compiled, bank, stacked, values, perturbations, self.is_affine, keeps_track
        )


def _as_stepped(dynamics: Dynamics, runs: Sequence[Trajectory]) -> Dynamics:
    """The model that the filter steps. Where a queue cannot give its dead time, `playback` does."""
    layout = dynamics.layout
    if layout.queue_length and (layout.has_interval or any(map(dynamics.ramps_inputs_of, runs))):
        return dynamics.with_layout(queue_length=0, has_interval=True)
    return dynamics
