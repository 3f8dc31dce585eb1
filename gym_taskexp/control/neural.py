"""Any `torch.nn.Module` as a controller class.

Features and cost stay plain NumPy: torch sees them through an op whose backward pass takes central
differences. Gradients follow the rollouts, so the module, features and cost must be smooth.
"""

from __future__ import annotations

import copy
import inspect
from typing import Any

import numpy as np
import torch
from scipy.linalg import eigh
from scipy.optimize import minimize
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from gym_taskexp.checks import Array, InputError, brief, real_number, whole_number
from gym_taskexp.control.base import Controller, ControllerClass, filled_blocks, gram_blocks
from gym_taskexp.control.differences import state_steps, typical_sizes, whitening
from gym_taskexp.control.loop import Scenarios
from gym_taskexp.control.rollouts import pilot_scenarios
from gym_taskexp.control.sensitivity import dithered_features
from gym_taskexp.control.structure import resting_point
from gym_taskexp.models.base import Model
from gym_taskexp.native import PointFunction
from gym_taskexp.problem import ControlProblem

MAX_PARAMETERS = 5_000
_STEP = 1e-5
# Numbers that autograd may keep for one gradient, and what its own records of a step amount to.
_MAX_KEPT = 50_000_000
_KEPT_PER_STEP = 5_000
_MAX_MIXED = 10_000_000


class ModuleController(Controller):
    """u = module(x), or module(x, h), with all weights in one vector."""

    def __init__(self, task: ControlProblem, parameters: Array, module: torch.nn.Module) -> None:
        super().__init__(task, parameters)
        self.module = copy.deepcopy(module)
        self.weights = _trainable(self.module)
        vector_to_parameters(torch.tensor(self.parameters), self.weights)
        self._is_timed = len(inspect.signature(module.forward).parameters) > 1

    def forward(self, states: torch.Tensor, h: int) -> Any:
        return self.module(states, h) if self._is_timed else self.module(states)

    def act(self, outputs: Array, memory: Array, h: int) -> tuple[Array, Array]:
        return self.unclipped(outputs.T, h).T, memory

    def unclipped(self, outputs: Array, h: int) -> Array:
        with torch.no_grad():
            return np.asarray(self.forward(torch.tensor(outputs), h).numpy())

    def describe(self) -> dict[str, Any]:
        weights = {name: value.tolist() for name, value in self.module.state_dict().items()}
        return {"law": repr(self.module), "state_dict": weights}


class TorchModule(ControllerClass):
    """The controllers that differ from `module` in its weights, which start the optimisation.

    module: maps states (n × dx), and `h` if it takes it, to inputs (n × du).
    rollouts: simulated episodes, the same for every step of L-BFGS.
    iterations: the most steps of L-BFGS.
    decay: adds decay · ‖θ − θ₀‖² / 2 to log J. It makes the optimum unique where weights are
        redundant, as implicit differentiation needs.
    """

    def __init__(
        self,
        module: torch.nn.Module,
        *,
        rollouts: int = 256,
        iterations: int = 300,
        decay: float = 1e-4,
    ) -> None:
        count = sum(p.numel() for p in _trainable(module)) if hasattr(module, "parameters") else 0
        if not 0 < count <= MAX_PARAMETERS:
            raise InputError(
                f"module is {brief(module, 40)}, with {count} weights: "
                f"give a torch.nn.Module with 1 to {MAX_PARAMETERS:,}"
            )
        self.module = copy.deepcopy(module).to("cpu", torch.float64).eval()
        self.initial = parameters_to_vector(_trainable(self.module)).detach().numpy().copy()
        self.rollouts = whole_number("rollouts", rollouts, 2, 1_000_000)
        self.iterations = whole_number("iterations", iterations, 1)
        self.decay = real_number("decay", decay, allow_zero=True)

    def check(self, task: ControlProblem) -> None:
        wanted = f"map (n, {task.state_dim}) states to (n, {task.input_dim}) inputs"
        try:
            inputs = self.build(task, self.initial).unclipped(np.zeros((3, task.state_dim)), 0)
        except (RuntimeError, TypeError, IndexError) as error:
            raise InputError(f"the module raised {brief(str(error))}: make it {wanted}") from error
        if inputs.shape != (3, task.input_dim):
            raise InputError(f"the module returned {inputs.shape} for n = 3: make it {wanted}")
        self._check_memory(task)

    def _check_memory(self, task: ControlProblem) -> None:
        entries, variables = task.state_dim * task.feature_dim, task.state_dim + task.input_dim
        if entries * len(self.initial) > _MAX_MIXED:
            raise InputError(
                f"the module has {len(self.initial):,} weights: with {entries:,} entries in A, "
                f"use at most {_MAX_MIXED // entries:,}"
            )
        controller, outputs = self.build(task, self.initial), []
        for layer in controller.module.modules():
            layer.register_forward_hook(
                lambda _, __, out: outputs.append(out.numel() if torch.is_tensor(out) else 0)
            )
        controller.unclipped(np.zeros((1, task.state_dim)), 0)
        width = variables + task.feature_dim
        each = task.horizon * (sum(outputs) + 2 * width) + 2 * variables * width
        if self.rollouts * each + task.horizon * _KEPT_PER_STEP > _MAX_KEPT:
            most = (_MAX_KEPT - task.horizon * _KEPT_PER_STEP) // each
            fix = f"use at most {most:,} rollouts, or " if most >= 2 else ""
            raise InputError(
                f"the gradient of {self.rollouts:,} rollouts of {task.horizon:,} steps would not "
                f"fit in memory: {fix}shorten the horizon"
            )

    def build(self, task: ControlProblem, parameters: Array) -> ModuleController:
        return ModuleController(task, parameters, self.module)

    def synthesise(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, effort: float
    ) -> Controller:
        cost = _Cost(self, task, model)

        def objective(parameters: Array) -> tuple[float, Array]:
            value, slope = cost.with_slope(parameters, model.matrix)
            if not (np.isfinite(value) and np.isfinite(slope).all()):
                return 1e30, parameters - self.initial  # sends the line search back
            drift = parameters - self.initial
            # In logarithms, an unstable first guess does not dwarf the rest of the search.
            size = abs(value) + 1e-300
            penalty = self.decay * drift @ drift / 2
            return float(np.sign(value) * np.log(size) + penalty), slope / size + self.decay * drift

        options = {"maxiter": self.iterations, "maxcor": 50, "ftol": 1e-14, "gtol": 1e-8}
        result = minimize(objective, self.initial, jac=True, method="L-BFGS-B", options=options)
        if np.isfinite(result.x).all() and np.isfinite(cost.with_slope(result.x, model.matrix)[0]):
            return self.build(task, result.x)
        return self.build(task, self.initial).failed("rollouts diverge from the first weights")

    def hessian_blocks(
        self,
        best: Controller,
        model: Model,
        rng: np.random.Generator,
        effort: float = 1.0,
        rows: int = 1,
    ) -> Array:
        """Dᵀ J_θθ D, where D = −(J_θθ + decay · J)⁻¹ J_θA by the implicit function theorem."""
        task, theta, matrix = best.task, best.parameters, model.matrix
        cost, luck = _Cost(self, task, model), np.random.default_rng(0)
        features = dithered_features(best, model, pilot_scenarios(task, model, luck), luck)
        if best.failure or not np.abs(features).max() < 1e150:
            return filled_blocks(task, rows, np.nan)
        value, slope = cost.with_slope(theta, matrix)
        curvature, mixed = np.empty((len(theta), len(theta))), np.empty((len(theta), *task.shape))
        for k in range(len(theta)):
            moved = theta + _STEP * (np.arange(len(theta)) == k)
            curvature[k] = (cost.with_slope(moved, matrix)[1] - slope) / _STEP
        # Each change to `A` moves one state by a small share of its spread, whatever the units.
        whiten, colour = whitening(features)
        steps = _STEP * state_steps(model.noise_var, matrix @ features, 1.0)
        for i, j in np.ndindex(task.shape):
            moved = matrix.copy()
            moved[i] += steps[i] * whiten[j]
            mixed[:, i, j] = (cost.with_slope(theta, moved)[1] - slope) / steps[i]
        if not (np.isfinite(curvature).all() and np.isfinite(mixed).all()):
            return filled_blocks(task, rows, np.nan)
        curvature += curvature.T
        values, vectors = eigh(curvature, overwrite_a=True)
        # Below a millionth of the largest, a curvature is the differences' own error.
        values = np.where(values > 1e-6 * values.max(), values / 2, 0.0)[:, None]
        response = vectors.T @ (mixed @ colour).reshape(len(theta), -1)
        response /= values + self.decay * abs(value) + 1e-300 + (values == 0)
        return gram_blocks(task, rows, response, values * response)


class _Cost:
    """The mean cost on fixed scenarios, with its slope in the weights."""

    def __init__(self, family: TorchModule, task: ControlProblem, model: Model) -> None:
        self._controller = family.build(task, family.initial)
        self._scenarios = _matched_scenarios(task, model, family.rollouts)
        self._frame = resting_point(task)[:, None], typical_sizes(task)[:, None]

    def with_slope(self, parameters: Array, matrix: Array) -> tuple[float, Array]:
        controller, task = self._controller, self._controller.task
        vector_to_parameters(torch.tensor(parameters), controller.weights)
        low, high, transposed = map(torch.tensor, (task.limits.low, task.limits.high, matrix.T))
        states, total = torch.tensor(self._scenarios.starts.T), torch.zeros(())
        for step, noise in enumerate(torch.from_numpy(self._scenarios.noise)):
            points = torch.hstack([states, controller.forward(states, step).clamp(low, high)])
            total = total + _Differenced.apply(points, task.batch_cost, step, self._frame).mean()
            features = _Differenced.apply(points, task.batch_features, step, self._frame)
            states = features @ transposed + noise.T
        slopes = torch.autograd.grad(total, controller.weights, materialize_grads=True)
        return total.item(), np.concatenate([slope.numpy().ravel() for slope in slopes])


class _Differenced(torch.autograd.Function):
    """A compiled function of each row of `points`."""

    @staticmethod
    def forward(
        ctx: Any,
        points: torch.Tensor,
        function: PointFunction,
        step: int,
        frame: tuple[Array, Array],
    ) -> torch.Tensor:
        ctx.call = points.detach().numpy().T, function, step, frame
        return torch.from_numpy(function(ctx.call[0], step).T)

    @staticmethod
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor, None, None, None]:
        points, function, step, (centre, sizes) = ctx.call
        dim, count = points.shape
        with np.errstate(all="ignore"):
            shifts = 1e-4 * (sizes + np.abs(points - centre)) + 1e-10 * np.abs(points)
            moves = np.eye(dim)[:, :, None] * shifts
            moved = points[:, None, None] + np.stack([moves, -moves], axis=1)
            values = function(moved.reshape(dim, -1), step).reshape(-1, 2, dim, count)
            slopes = np.einsum("jin,nj->ni", values[:, 0] - values[:, 1], upstream.numpy())
            return torch.from_numpy(slopes / (2 * shifts.T)), None, None, None


def _matched_scenarios(task: ControlProblem, model: Model, count: int) -> Scenarios:
    """Fixed scenarios, so that π*(A) is a smooth function of `A` alone.

    The noise comes in opposite pairs and, given 2 · H · dx rollouts or more, has exactly its
    covariance. A linear-quadratic problem then has no sampling error at all.
    """
    rng, half = np.random.default_rng(0), count // 2
    noise = rng.standard_normal((task.horizon * task.state_dim, half))
    if half >= len(noise):
        noise = np.linalg.qr(noise.T)[0].T * np.sqrt(half)
    noise = noise.reshape(task.horizon, task.state_dim, half) * np.sqrt(model.noise_var)[:, None]
    return Scenarios(
        np.tile(task.draw_starts(rng, half), 2),
        np.concatenate([noise, -noise], 2),
        np.zeros((task.horizon, 0, 2 * half)),
    )


def _trainable(module: torch.nn.Module) -> list[torch.nn.Parameter]:
    return [parameter for parameter in module.parameters() if parameter.requires_grad]
