"""A module's mean cost on fixed scenarios, with its gradient in the weights.

The model and the cost stay compiled: torch sees them through an operation whose backward pass takes
central differences. Gradients follow the rollouts, so the module, model and cost must be smooth.
Tensors hold one rollout a row, as modules expect.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn.utils import vector_to_parameters

from gym_taskexp.checks import Array
from gym_taskexp.control.evaluation.closed_loop import theta_columns
from gym_taskexp.control.neural.matched_scenarios import matched_scenarios
from gym_taskexp.control.neural.module_controller import ModuleController, trainable
from gym_taskexp.control.step_sizes import typical_sizes
from gym_taskexp.control.structure import resting_point
from gym_taskexp.models.angles import wrapped
from gym_taskexp.models.base import Model
from gym_taskexp.models.layout import StepLayout
from gym_taskexp.numerics.differences import jacobian

_STEP = 1e-4  # of a variable's typical size, plus its distance from rest
_STEP_ABOVE_ROUNDING = 1e-10  # of its value


class _Scale(NamedTuple):
    """Where some variables rest and how far they typically move, each as a column."""

    rest: Array
    sizes: Array

    def of_rows(self, rows: slice | Array) -> _Scale:
        return _Scale(self.rest[rows], self.sizes[rows])

    def steps_at(self, points: Array) -> Array:
        reach = self.sizes + np.abs(points - self.rest)
        return _STEP * reach + _STEP_ABOVE_ROUNDING * np.abs(points)


class ModuleCost:
    """The mean of `count` rollouts, shared out among `models`, under the robust loss's `threshold`.

    It sets the weights of `controller`, which is its own from then on.
    """

    def __init__(
        self,
        controller: ModuleController,
        models: Sequence[Model],
        count: int,
        threshold: float = np.inf,
    ) -> None:
        task = controller.task
        self._task = task
        self._controller = controller
        self._weights = trainable(controller.module)
        self._threshold = threshold
        self._theta, self._scenarios = matched_scenarios(task, models, count)
        self._count = self._scenarios.starts.shape[1]
        # The tensors leave out the schedule, which no weight can change.
        self._layout = dataclasses.replace(task.dynamics.layout, exogenous_dim=0, has_ramps=False)
        rest = _held(self._layout, resting_point(task))
        self._scale = _Scale(rest, _held(self._layout, typical_sizes(task)))

    def value_and_gradient(self, weights: Array, theta: Array | None = None) -> tuple[float, Array]:
        """At these weights, and at another θ than the models' if one is given."""
        vector_to_parameters(torch.tensor(weights), self._weights)
        theta = theta_columns(self._task, self._theta if theta is None else theta, self._count)
        totals = self._roll_out(theta)
        if self._threshold < np.inf:  # `robust_loss`, on tensors
            log_ratio = torch.log(totals.clamp(min=self._threshold) / self._threshold)
            totals = totals.clamp(max=self._threshold) + self._threshold * log_ratio
        mean = totals.mean()
        gradients = torch.autograd.grad(mean, self._weights, materialize_grads=True)
        return mean.item(), np.concatenate([gradient.numpy().ravel() for gradient in gradients])

    def _roll_out(self, theta: Array) -> torch.Tensor:
        """Each rollout's total cost.

        This is a twin of `models.rollout.roll_out`, which cannot serve: autograd must record each
        step as a new tensor, and that kernel overwrites its points where torch cannot see.
        """
        task = self._task
        dynamics = task.dynamics
        layout = self._layout
        low = torch.tensor(task.limits.low)
        high = torch.tensor(task.limits.high)
        cost_scale = self._scale.of_rows(layout.arguments)
        noise = np.zeros((task.horizon, layout.rows, self._count))
        noise[:, layout.state] = self._scenarios.noise

        points = torch.tensor(layout.points(dynamics.full_states(self._scenarios.starts)).T)
        totals = torch.zeros(())
        for step in range(task.horizon):
            readings = self._read(points, theta, step)
            inputs = self._controller.forward(readings, step, task.course.at(step))
            points[:, layout.input] = inputs.clamp(low, high)
            cost = functools.partial(self._cost, step)
            totals = totals + _Differenced.apply(points[:, layout.arguments], cost, cost_scale)
            advance = functools.partial(self._advance, theta, step)
            moved = _Differenced.apply(points, advance, self._scale)
            points = moved + torch.from_numpy(noise[step].T)
        return totals

    def _read(self, points: torch.Tensor, theta: Array, step: int) -> torch.Tensor:
        """The readings, as a tensor of their own, since a module may write to its argument."""
        dynamics = self._task.dynamics
        if dynamics.reads_state:
            readings = points[:, self._layout.state].clone()
        else:
            rows = self._layout.full_state
            measure = functools.partial(self._measure, theta, step)
            readings = _Differenced.apply(points[:, rows], measure, self._scale.of_rows(rows))
        sensor_noise = self._scenarios.sensor_noise[step]
        if sensor_noise.size:
            readings = readings + torch.from_numpy(sensor_noise.T)
        if dynamics.periods.any():  # whole turns are constants to the gradient
            values = readings.detach().numpy()
            readings = readings + torch.from_numpy(wrapped(values, dynamics.periods) - values)
        return readings

    def _cost(self, step: int, arguments: Array) -> Array:
        task = self._task
        states = arguments[self._layout.state]
        inputs = arguments[self._layout.input]
        with_signals = task.dynamics.layout.function_arguments(states, inputs, task.course.at(step))
        return task.batch_cost(with_signals, step)

    def _advance(self, theta: Array, step: int, points: Array) -> Array:
        dynamics = self._task.dynamics
        rows = self._layout.full_state
        schedule = dynamics.schedule_from(step)[0]
        inputs = points[self._layout.input]
        moved = points.copy()
        moved[rows] = dynamics.step(points[rows], inputs, self._tiled(theta, points), schedule)
        return moved

    def _measure(self, theta: Array, step: int, full_states: Array) -> Array:
        dynamics = self._task.dynamics
        schedule = dynamics.schedule_from(step)[0]
        return dynamics.measure(full_states, self._tiled(theta, full_states), schedule)

    def _tiled(self, theta: Array, points: Array) -> Array:
        """θ for `points`, which differences have made into several copies of the rollouts."""
        return theta if theta.shape[1] == 1 else np.tile(theta, points.shape[1] // self._count)


class _Differenced(torch.autograd.Function):
    """A compiled function of columns, applied to each row of a tensor."""

    @staticmethod
    def forward(
        ctx: Any, rows: torch.Tensor, function: Callable[[Array], Array], scale: _Scale
    ) -> torch.Tensor:
        ctx.points = rows.detach().numpy().T
        ctx.function = function
        ctx.scale = scale
        return torch.from_numpy(function(ctx.points).T)

    @staticmethod
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        with np.errstate(all="ignore"):
            linearised = jacobian(ctx.function, ctx.points, ctx.scale.steps_at(ctx.points))
            downstream = np.einsum("nj,nji->ni", upstream.numpy(), linearised.jacobians)
        return torch.from_numpy(downstream), None, None


def _held(layout: StepLayout, arguments: Array) -> Array:
    """The point, as a column, at which these [x, u] have been held for long."""
    inputs = arguments[layout.input]
    return layout.points(layout.with_memory(arguments[layout.state], inputs), inputs)[:, None]
