"""Where an episode stands under one model, and what a plan for the rest of it would teach."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.planning.objectives.delay_line import DelayLine
from agents.planning.objectives.model_scales import ModelScales
from agents.planning.objectives.noise import RIPPLE_SHARE
from agents.planning.objectives.perturbations import PerturbedModels
from agents.planning.objectives.sensitivity_adjoint import (
    RewardGradients,
    adjoint_pass,
    new_adjoint_work,
)
from agents.planning.objectives.sensitivity_arrays import FilterSettings, new_trace_and_work
from agents.planning.objectives.sensitivity_filter import filter_plans
from gym_taskexp.checks import Array, InputError
from gym_taskexp.compile import raise_pending
from gym_taskexp.models.compiled import CompiledModel
from gym_taskexp.models.rollout import Batch
from gym_taskexp.models.scales import first_states
from gym_taskexp.signals import Course
from gym_taskexp.task import Model, Task
from gym_taskexp.trajectory import Trajectory

_MOST_NUMBERS = 40_000_000
_NO_READINGS = np.zeros(0)
# Finite differences, as shares of a signal's scale, and of a state's distance from zero.
_STATE_SHIFT = 1e-4
_INPUT_SHIFT = 1e-5
_OFFSET_SHIFT = 1e-6


class Forecast:
    """A filter for one episode, which can also run ahead along a plan.

    Its information is about the coefficients of `directions` in θ (size × q), less what is spent
    on the nuisance parameters. With no directions, it is only a filter.
    """

    def __init__(
        self, task: Task, model: Model, scales: ModelScales, directions: Array, noise_samples: Array
    ) -> None:
        dynamics = task.dynamics
        self._task = task
        self._scales = scales
        noise_var = model.noise_var
        if dynamics.is_state_measured and not directions.shape[1]:
            noise_var = noise_var + 1.0  # so that the estimate is the reading, even with no noise
        is_state_read = dynamics.is_state_measured and bool(noise_var.all())
        is_start_unknown = dynamics.start_std is None and not is_state_read
        self._start_var = dynamics.start_moments[1]
        if is_start_unknown or is_state_read:
            self._start_var = noise_var

        self._perturbations = PerturbedModels(
            dynamics, model.parameters, scales, directions, is_start_unknown
        )
        filters = self._perturbations.count
        samples = noise_samples.shape[1]
        _check_size(task, filters * samples)
        self.delay_line = DelayLine(task, self._perturbations.theta)
        is_uncertain = bool(noise_var.any() or self._start_var.any())
        self._settings = FilterSettings(
            noise_samples=noise_samples,
            noise_var=noise_var[:, None].copy(),
            sensor_var=np.maximum(model.sensor_var, scales.sensor_floor),
            periods=dynamics.periods,
            state_shifts=_state_shifts(task, scales, noise_samples),
            is_uncertain=is_uncertain,
        )
        self._trace, self._work = new_trace_and_work(
            task.horizon, task.state_dim, task.output_dim, samples, filters
        )
        self._adjoint_work = new_adjoint_work(
            task.state_dim, filters, _INPUT_SHIFT * scales.signals.inputs, task.limits.high
        )
        self._make_batches(needs_jacobians=is_uncertain and not is_state_read)

        self._products_so_far = np.zeros((filters - 1, filters - 1))
        self._traced_inputs = np.zeros((0, task.input_dim, 1))  # as they act
        self._traced_plan_steps = 0
        self._step = 0
        self.course = task.course
        self._schedule = dynamics.schedule

    @property
    def state(self) -> Array:
        """The filter's estimate."""
        return self._trace.states[0, :, 0]

    @property
    def schedule(self) -> Array:
        """The table from the step that `see` was last told of."""
        return self._schedule[min(self._step, len(self._schedule) - 1) :]

    def follow(self, course: Course) -> None:
        self.course = course
        self._schedule = self._task.dynamics.schedule_along(course, 0, self._task.horizon + 1)

    def numbers_for(self, steps: int) -> int:
        """About how many numbers it takes to value one plan."""
        each_step = self._task.input_dim * self._perturbations.count + self._task.state_dim
        return 4 * self._perturbations.theta.size + (steps + self.delay_line.longest) * each_step

    def see(self, outputs: Array | None, played: Array) -> None:
        """Take in the reading after the inputs `played`. None stands for the expected first one."""
        is_first = not len(played)
        if is_first:
            self._begin(outputs)
        last_input = self._task.limits.rest if is_first else played[-1]
        acting = self.delay_line.acting_by_plan(last_input[None, :, None])[:, :1].copy()
        self.delay_line.remember(played)
        readings = _NO_READINGS if outputs is None else outputs
        self._step = max(len(played) - 1, 0)  # from which this reading is predicted
        (products,) = self._filter(acting, readings, predicts=not is_first)
        self._step = len(played)
        self._traced_inputs = self._traced_inputs[:0]

        # Where the model has no value the filter holds still, as it does in a fit.
        trace = self._trace
        if np.isfinite(products.sum() + trace.states[1].sum() + trace.covariance.sum()):
            self._products_so_far = products
            trace.states[0] = trace.states[1]
            trace.start_covariance[:] = trace.covariance
        elif outputs is not None and self._task.dynamics.reads_state:
            trace.states[0] = np.where(np.isnan(outputs), self.state, outputs)[:, None]

    def information(self, plans: Array) -> Array:
        """Of the whole episode (n × q × q), with each plan as its rest. NaN if that diverges."""
        products = self._filter(self.delay_line.acting_by_plan(plans), _NO_READINGS, predicts=True)
        self._traced_plan_steps = len(plans)
        return self._perturbations.information(products)

    def mean_path(self, plan: Array) -> Array:
        """The states (steps + 1 × dx) from here on."""
        if not np.array_equal(self.delay_line.acting_by_plan(plan)[0], self._traced_inputs):
            self.information(plan)
        return self._trace.states[: len(self._traced_inputs) + 1, :, 0].copy()

    def information_gradient(self, weights: Array) -> Array:
        """Of tr(`weights` · information), in the plan that `information` saw last."""
        steps = len(self._traced_inputs)
        whitened = self._trace.whitened[:steps]
        _, output_dim, samples, columns = whitened.shape
        product_weights = self._perturbations.product_weights(weights + weights.T) / samples
        in_whitened = whitened.reshape(steps * output_dim * samples, columns) @ product_weights
        in_states = np.zeros((steps, self._task.state_dim))
        return self._gradient(RewardGradients(in_whitened.reshape(whitened.shape), in_states))

    def path_gradient(self, plan: Array, in_states: Array) -> Array:
        """Of a reward whose gradient in the state after each step is `in_states` (steps × dx)."""
        self.information(plan)
        in_whitened = np.zeros_like(self._trace.whitened[: len(self._traced_inputs)])
        return self._gradient(RewardGradients(in_whitened, np.ascontiguousarray(in_states)))

    def _make_batches(self, needs_jacobians: bool) -> None:
        """The columns that `sensitivity_filter` and `sensitivity_adjoint` describe."""
        task = self._task
        model = task.dynamics.compiled.without_dead_time()
        theta = np.tile(self._perturbations.theta, self._settings.noise_samples.shape[1])
        self._backward = _Columns.of(model, np.tile(theta, 1 + task.state_dim + task.input_dim))
        if needs_jacobians:
            theta = np.hstack([theta, theta[:, :1].repeat(task.state_dim, axis=1)])
        self._forward = _Columns.of(model, theta)

    def _begin(self, outputs: Array | None) -> None:
        dynamics = self._task.dynamics
        start = dynamics.start_moments[0][:, None]
        if outputs is not None and (dynamics.start_std is None or dynamics.is_state_measured):
            no_inputs = np.zeros((0, self._task.input_dim))
            run = Trajectory(outputs[None], no_inputs, exogenous=self.course.by_name(0, 1))
            nominal = self._perturbations.theta[:, 0]
            start = first_states(dynamics, nominal, [run], self._scales.signals)
        self._trace.states[0] = start + self._perturbations.start_offsets
        self._trace.start_covariance[:, :, 0] = np.diag(self._start_var)
        self._products_so_far = np.zeros_like(self._products_so_far)

    def _filter(self, acting: Array, readings: Array, predicts: bool) -> Array:
        """The whitened differences' inner products, so far and along each plan of `acting`."""
        task = self._task
        count, steps, input_dim, _ = acting.shape
        if steps > task.horizon or input_dim != task.input_dim:
            raise ValueError(f"plans of {steps} steps and {input_dim} inputs do not fit the task")
        if readings is not _NO_READINGS and readings.shape != (task.output_dim,):
            raise ValueError(f"readings {readings.shape} do not fit {task.output_dim} outputs")
        products = self._products_so_far[None].repeat(count, axis=0)
        self._traced_inputs = acting[-1]
        arrays = self._forward.batch(), self._settings, self._trace, self._work
        filter_plans(*arrays, acting, self.schedule, readings, predicts, products)
        raise_pending()
        return products

    def _gradient(self, reward: RewardGradients) -> Array:
        task = self._task
        inputs = self._traced_inputs
        if reward.states.shape != (len(inputs), task.state_dim):
            raise ValueError(f"gradients {reward.states.shape} do not fit {len(inputs)} steps")
        shape = len(inputs), task.state_dim + task.input_dim, self._perturbations.count
        gradients = np.empty(shape)
        arrays = self._backward.batch(), self._settings, self._trace, self._adjoint_work
        adjoint_pass(*arrays, inputs, self.schedule, reward, gradients)
        raise_pending()
        in_inputs = gradients[:, task.state_dim :]
        return self.delay_line.plan_gradient(in_inputs, self._traced_plan_steps)


class _Columns(NamedTuple):
    """A `Batch` that can be kept, since it has the model in place of its handle."""

    model: CompiledModel
    points: Array
    theta: Array
    work: Array

    @classmethod
    def of(cls, model: CompiledModel, theta: Array) -> _Columns:
        count = theta.shape[1]
        points = np.zeros((model.layout.rows, count))
        return cls(model, points, model.columns(theta), model.new_work(count))

    def batch(self) -> Batch:
        return Batch(self.model.handle, self.points, self.theta, self.work)


def _state_shifts(task: Task, scales: ModelScales, noise_samples: Array) -> Array:
    start = task.dynamics.start_moments[0]
    shifts = _STATE_SHIFT * scales.signals.states + _OFFSET_SHIFT * np.abs(start)
    return np.asarray(np.maximum(shifts, RIPPLE_SHARE * np.ptp(noise_samples, axis=1)))


def _check_size(task: Task, columns: int) -> None:
    model = task.dynamics.compiled
    variables = task.state_dim + task.input_dim
    for_adjoint = (1 + variables) * (model.parameter_rows + model.work_rows)
    for_trace = task.horizon * (variables + task.output_dim)
    numbers = columns * (for_adjoint + for_trace)
    if numbers > _MOST_NUMBERS:
        raise InputError(
            f"planning this task takes {numbers:,} numbers, of at most {_MOST_NUMBERS:,}: "
            "shorten the horizon, or hold some parameters at their guesses"
        )
