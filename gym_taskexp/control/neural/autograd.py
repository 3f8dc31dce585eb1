"""A module's mean cost on fixed scenarios, with its slope in the weights.

The model and the cost stay plain NumPy: torch sees them through an op whose backward pass takes
central differences. Gradients follow the rollouts, so the module, model and cost must be smooth.
"""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch.nn.utils import vector_to_parameters

from gym_taskexp.checks import Array
from gym_taskexp.control.base import Controller
from gym_taskexp.control.evaluation.closed_loop import Scenarios, columns
from gym_taskexp.control.lqr.coordinates import held
from gym_taskexp.control.step_sizes import typical_sizes
from gym_taskexp.control.structure import resting_point
from gym_taskexp.models.angles import wrapped
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem


class ModuleController(Controller):
    """u = module(y), or module(y, h), with all weights in one vector."""

    def __init__(self, task: ControlProblem, parameters: Array, module: torch.nn.Module) -> None:
        super().__init__(task, parameters)
        self.module = copy.deepcopy(module)
        self.weights = trainable(self.module)
        vector_to_parameters(torch.tensor(self.parameters), self.weights)
        self._is_timed = len(inspect.signature(module.forward).parameters) > 1

    def forward(self, outputs: torch.Tensor, h: int) -> Any:
        return self.module(outputs, h) if self._is_timed else self.module(outputs)

    def act(self, outputs: Array, memory: Array, h: int) -> tuple[Array, Array]:
        return self.unclipped(outputs.T, h).T, memory

    def unclipped(self, outputs: Array, h: int) -> Array:
        with torch.no_grad():
            return np.asarray(self.forward(torch.tensor(outputs), h).numpy())

    def describe(self) -> dict[str, Any]:
        weights = {name: value.tolist() for name, value in self.module.state_dict().items()}
        return {"law": repr(self.module), "state_dict": weights}


class ModuleCost:
    """Rollouts are shared out among `models`. Beyond `knee`, a cost counts by its logarithm."""

    def __init__(
        self,
        controller: ModuleController,
        models: Sequence[Model],
        count: int,
        knee: float = np.inf,
    ) -> None:
        task = controller.task
        self._controller, self._knee = controller, knee
        self.theta, self._scenarios = _matched_scenarios(task, models, count)
        frame = resting_point(task), typical_sizes(task)
        self._cost_frame = [part[:, None] for part in frame]
        self._step_frame = [held(task, part)[:, None] for part in frame]

    def with_slope(self, weights: Array, theta: Array | None = None) -> tuple[float, Array]:
        controller, task = self._controller, self._controller.task
        dynamics, (starts, noise, sensor_noise) = task.dynamics, self._scenarios
        vector_to_parameters(torch.tensor(weights), controller.weights)
        theta, dx = self.theta if theta is None else columns(task, theta), task.state_dim
        states, totals = torch.tensor(dynamics.full_states(starts).T), torch.zeros(())
        low, high, size = *map(torch.tensor, task.limits[:2]), states.shape[1]
        noise = np.pad(noise, ((0, 0), (0, size - dx), (0, 0)))

        def each(points: Array) -> Array:
            return theta if theta.shape[1] == 1 else np.tile(theta, points.shape[1] // len(states))

        def step(points: Array) -> Array:
            return dynamics.step(points[:size], points[size:], each(points))

        def measure(points: Array) -> Array:
            return dynamics.measure(points, each(points))

        sensor_frame = [part[:size] for part in self._step_frame]
        for h, luck in enumerate(torch.from_numpy(noise)):
            outputs = states[:, :dx]
            if not dynamics.reads_state:
                outputs = _Differenced.apply(states, measure, sensor_frame)
            if sensor_noise.size:
                outputs = outputs + torch.from_numpy(sensor_noise[h].T)
            if dynamics.periods.any():
                seen = outputs.detach().numpy()
                outputs = outputs + torch.from_numpy(wrapped(seen, dynamics.periods) - seen)
            inputs = controller.forward(outputs, h).clamp(low, high)
            points = paid = torch.hstack([states, inputs])
            if size > dx:
                paid = torch.hstack([states[:, :dx], inputs])
            cost = functools.partial(task.batch_cost, step=h)
            totals = totals + _Differenced.apply(paid, cost, self._cost_frame)
            states = _Differenced.apply(points, step, self._step_frame) + luck.T
        if self._knee < np.inf:
            beyond = torch.log(totals.clamp(min=self._knee) / self._knee)
            totals = totals.clamp(max=self._knee) + self._knee * beyond
        total = totals.mean()
        slopes = torch.autograd.grad(total, controller.weights, materialize_grads=True)
        return total.item(), np.concatenate([slope.numpy().ravel() for slope in slopes])


class _Differenced(torch.autograd.Function):
    """A compiled function of each row of `points`. `frame` is their centre and their sizes."""

    @staticmethod
    def forward(
        ctx: Any, points: torch.Tensor, function: Callable[[Array], Array], frame: list[Array]
    ) -> torch.Tensor:
        ctx.call = points.detach().numpy().T, function, frame
        return torch.from_numpy(function(ctx.call[0]).T)

    @staticmethod
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        points, function, (centre, sizes) = ctx.call
        dim, count = points.shape
        with np.errstate(all="ignore"):
            shifts = 1e-4 * (sizes + np.abs(points - centre)) + 1e-10 * np.abs(points)
            moves = np.eye(dim)[:, :, None] * shifts
            moved = points[:, None, None] + np.stack([moves, -moves], axis=1)
            values = function(moved.reshape(dim, -1)).reshape(-1, 2, dim, count)
            slopes = np.einsum("jin,nj->ni", values[:, 0] - values[:, 1], upstream.numpy())
            return torch.from_numpy(slopes / (2 * shifts.T)), None, None


def _matched_scenarios(
    task: ControlProblem, models: Sequence[Model], count: int
) -> tuple[Array, Scenarios]:
    """θ and fixed scenarios, so that π*(θ) is a smooth function of θ alone.

    The noise comes in opposite pairs and, given two rollouts for each of its numbers, has exactly
    its covariance. A linear-quadratic problem then has no sampling error at all.
    """
    rng, half, dx, steps = np.random.default_rng(0), count // 2, task.state_dim, task.horizon
    own = [models[k % len(models)] for k in range(half if len(models) > 1 else 1)]
    noise_std = np.sqrt([model.noise_var for model in own]).T
    sensor_std = np.sqrt([model.sensor_var + np.zeros(task.output_dim) for model in own]).T
    start_std = task.dynamics.start_std if np.any(task.dynamics.start_std) else None
    dy = task.output_dim * bool(sensor_std.any())
    luck = rng.standard_normal((steps * (dx + dy) + dx * (start_std is not None), half))
    if half >= len(luck):
        luck = np.linalg.qr(luck.T)[0].T * np.sqrt(half)
    noise, sensor_noise, first = np.split(luck, [steps * dx, steps * (dx + dy)])
    noise = noise.reshape(steps, dx, half) * noise_std
    sensor_noise = sensor_noise.reshape(steps, dy, half) * sensor_std[:dy]
    starts = np.tile(task.draw_starts(rng, half), 2)
    if start_std is not None:
        starts += start_std[:, None] * np.hstack([first, -first])
    theta = np.array([model.parameters.ravel() for model in own * min(len(own), 2)]).T
    pairs = (np.concatenate([part, -part], axis=2) for part in (noise, sensor_noise))
    return columns(task, theta), Scenarios(starts, *pairs)


def trainable(module: torch.nn.Module) -> list[torch.nn.Parameter]:
    return [parameter for parameter in module.parameters() if parameter.requires_grad]
