"""Any `torch.nn.Module` as a controller class.

Features and cost stay plain NumPy: torch sees them through an op whose backward pass takes central
differences. Gradients follow the rollouts, so the module, features and cost must be smooth.
"""

from __future__ import annotations

import copy
import inspect
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.optimize import minimize
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from gym_taskexp.checks import Array, InputError, brief, real_number, whole_number
from gym_taskexp.control.base import Controller, ControllerClass
from gym_taskexp.control.rollouts import Scenarios
from gym_taskexp.native import PointFunction

if TYPE_CHECKING:
    from gym_taskexp.task import Model, Task

MAX_PARAMETERS = 5_000
_STEP = 1e-5


class ModuleController(Controller):
    """u = module(x), or module(x, h), with all weights in one vector."""

    def __init__(self, task: Task, parameters: Array, module: torch.nn.Module) -> None:
        super().__init__(task, parameters)
        self.module = copy.deepcopy(module)
        self.weights = _trainable(self.module)
        vector_to_parameters(torch.tensor(self.parameters), self.weights)
        self._is_timed = len(inspect.signature(module.forward).parameters) > 1

    def forward(self, states: torch.Tensor, h: int) -> Any:
        return self.module(states, h) if self._is_timed else self.module(states)

    def unclipped(self, states: Array, h: int) -> Array:
        with torch.no_grad():
            return np.asarray(self.forward(torch.tensor(states), h).numpy())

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

    def check(self, task: Task) -> None:
        wanted = f"map (n, {task.state_dim}) states to (n, {task.input_dim}) inputs"
        try:
            inputs = self.build(task, self.initial).unclipped(np.zeros((3, task.state_dim)), 0)
        except (RuntimeError, TypeError, IndexError) as error:
            raise InputError(f"the module raised {brief(str(error))}: make it {wanted}") from error
        if inputs.shape != (3, task.input_dim):
            raise InputError(f"the module returned {inputs.shape} for n = 3: make it {wanted}")

    def build(self, task: Task, parameters: Array) -> ModuleController:
        return ModuleController(task, parameters, self.module)

    def optimise(
        self, task: Task, model: Model, rng: np.random.Generator, effort: float = 1.0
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
        return self.build(task, result.x)

    def hessian(
        self, best: Controller, model: Model, rng: np.random.Generator, effort: float = 1.0
    ) -> Array:
        """Dᵀ J_θθ D, where D = −(J_θθ + decay · J)⁻¹ J_θA by the implicit function theorem."""
        cost, theta, matrix = _Cost(self, best.task, model), best.parameters, model.matrix
        value, slope = cost.with_slope(theta, matrix)
        in_theta = [cost.with_slope(theta + _STEP * e, matrix)[1] for e in np.eye(len(theta))]
        shifts = _STEP * np.eye(matrix.size).reshape(-1, *matrix.shape)
        in_matrix = [cost.with_slope(theta, matrix + shift)[1] for shift in shifts]
        curvature, mixed = ((np.array(rows) - slope) / _STEP for rows in (in_theta, in_matrix))
        if not (np.isfinite(curvature).all() and np.isfinite(mixed).all()):
            return np.full((matrix.size, matrix.size), np.nan)
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        # Below a millionth of the largest, a curvature is the differences' own error.
        values = np.where(values > 1e-6 * values.max(), values, 0.0)
        response = mixed @ vectors / (values + self.decay * abs(value) + 1e-300 + (values == 0))
        return np.asarray(response * values @ response.T)


class _Cost:
    """The mean cost on fixed scenarios, with its slope in the weights."""

    def __init__(self, family: TorchModule, task: Task, model: Model) -> None:
        self._controller = family.build(task, family.initial)
        self._scenarios = _matched_scenarios(task, model, family.rollouts)

    def with_slope(self, parameters: Array, matrix: Array) -> tuple[float, Array]:
        controller, task = self._controller, self._controller.task
        vector_to_parameters(torch.tensor(parameters), controller.weights)
        low, high, transposed = map(torch.tensor, (task.limits.low, task.limits.high, matrix.T))
        states, total = torch.tensor(self._scenarios.starts.T), torch.zeros(())
        for step, noise in enumerate(torch.from_numpy(self._scenarios.noise)):
            points = torch.hstack([states, controller.forward(states, step).clamp(low, high)])
            total = total + _Differenced.apply(points, task.batch_cost, step).mean()
            states = _Differenced.apply(points, task.batch_features, step) @ transposed + noise.T
        slopes = torch.autograd.grad(total, controller.weights, materialize_grads=True)
        return total.item(), np.concatenate([slope.numpy().ravel() for slope in slopes])


class _Differenced(torch.autograd.Function):
    """A compiled function of each row of `points`."""

    @staticmethod
    def forward(ctx: Any, points: torch.Tensor, function: PointFunction, step: int) -> torch.Tensor:
        ctx.call = points.detach().numpy().T, function, step
        return torch.from_numpy(function(ctx.call[0], step).T)

    @staticmethod
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        points, function, step = ctx.call
        dim, count = points.shape
        with np.errstate(all="ignore"):
            shifts = 1e-4 * (1 + np.abs(points))
            moves = np.eye(dim)[:, :, None] * shifts
            moved = points[:, None, None] + np.stack([moves, -moves], axis=1)
            values = function(moved.reshape(dim, -1), step).reshape(-1, 2, dim, count)
            slopes = np.einsum("jin,nj->ni", values[:, 0] - values[:, 1], upstream.numpy())
            return torch.from_numpy(slopes / (2 * shifts.T)), None, None


def _matched_scenarios(task: Task, model: Model, count: int) -> Scenarios:
    """Fixed scenarios, so that π*(A) is a smooth function of `A` alone.

    The noise comes in opposite pairs and, given 2 · H · dx rollouts or more, has exactly its
    covariance. A linear-quadratic problem then has no sampling error at all.
    """
    rng, half = np.random.default_rng(0), count // 2
    noise = rng.standard_normal((task.horizon * task.state_dim, half))
    if half >= len(noise):
        noise = np.linalg.qr(noise.T)[0].T * np.sqrt(half)
    noise = noise.reshape(task.horizon, task.state_dim, half) * np.sqrt(model.noise_var)[:, None]
    return Scenarios(np.tile(task.draw_starts(rng, half), 2), np.concatenate([noise, -noise], 2))


def _trainable(module: torch.nn.Module) -> list[torch.nn.Parameter]:
    return [parameter for parameter in module.parameters() if parameter.requires_grad]
