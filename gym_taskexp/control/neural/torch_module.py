"""Any `torch.nn.Module` as a controller class."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np
import torch
from scipy.linalg import eigh
from scipy.optimize import minimize
from torch.nn.utils import parameters_to_vector

from gym_taskexp.checks import Array, InputError, brief, real_number, whole_number
from gym_taskexp.control.base import Controller, ControllerClass, filled_blocks, gram_blocks
from gym_taskexp.control.evaluation.monte_carlo import (
    draw_scenarios,
    pilot_scenarios,
    rollout_costs,
)
from gym_taskexp.control.neural.autograd import ModuleController, ModuleCost, trainable
from gym_taskexp.control.parametric.sensitivity import dithered_features, model_axes, slopes_from
from gym_taskexp.control.robust_loss import knee_of
from gym_taskexp.control.step_sizes import parameter_ends, parameter_sizes, state_steps, whitening
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem

MAX_PARAMETERS = 5_000
_STEP = 1e-5
# Numbers that autograd may keep for one gradient, and what its own records of a step amount to.
_MAX_KEPT = 50_000_000
_KEPT_PER_STEP = 5_000
_MAX_MIXED = 10_000_000
_NEARBY_ITERATIONS = 20


class TorchModule(ControllerClass):
    """The controllers that differ from `module` in its weights, which start the optimisation.

    module: maps readings (n × dy), and `h` if it takes it, to inputs (n × du).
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
        count = sum(p.numel() for p in trainable(module)) if hasattr(module, "parameters") else 0
        if not 0 < count <= MAX_PARAMETERS:
            raise InputError(
                f"module is {brief(module, 40)}, with {count} weights: "
                f"give a torch.nn.Module with 1 to {MAX_PARAMETERS:,}"
            )
        self.module = copy.deepcopy(module).to("cpu", torch.float64).eval()
        self.initial = parameters_to_vector(trainable(self.module)).detach().numpy().copy()
        self.rollouts = whole_number("rollouts", rollouts, 2, 1_000_000)
        self.iterations = whole_number("iterations", iterations, 1)
        self.decay = real_number("decay", decay, allow_zero=True)

    def check(self, task: ControlProblem) -> None:
        seen = "states" if task.dynamics.reads_state else "outputs"
        wanted = f"map (n, {task.output_dim}) {seen} to (n, {task.input_dim}) inputs"
        try:
            inputs = self.build(task, self.initial).unclipped(np.zeros((3, task.output_dim)), 0)
        except (RuntimeError, TypeError, IndexError) as error:
            raise InputError(f"the module raised {brief(str(error))}: make it {wanted}") from error
        if inputs.shape != (3, task.input_dim):
            raise InputError(f"the module returned {inputs.shape} for n = 3: make it {wanted}")
        self._check_memory(task)

    def _check_memory(self, task: ControlProblem) -> None:
        entries, variables = task.dynamics.size, task.dynamics.layout.rows
        if entries * len(self.initial) > _MAX_MIXED:
            raise InputError(
                f"the module has {len(self.initial):,} weights: with {entries:,} model parameters, "
                f"use at most {_MAX_MIXED // entries:,}"
            )
        controller, outputs = self.build(task, self.initial), []
        for layer in controller.module.modules():
            layer.register_forward_hook(
                lambda _, __, out: outputs.append(out.numel() if torch.is_tensor(out) else 0)
            )
        controller.unclipped(np.zeros((1, task.output_dim)), 0)
        width = variables + task.dynamics.compiled.function.width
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
        return self._descend(self._cost(task, [model]), task, self.initial, self.iterations)

    def synthesise_for_all(
        self, task: ControlProblem, models: Sequence[Model], rng: np.random.Generator, effort: float
    ) -> Controller:
        """From the estimate's weights, over the draws on which those do not diverge."""
        first = self.synthesise(task, models[0], rng, effort)
        costs = np.array(
            [
                rollout_costs(task, m[0], first, draw_scenarios(task, m, rng, 8)).max()
                for m in models
            ]
        )
        kept = [model for model, cost in zip(models, costs, strict=True) if cost < 1e100]
        if first.failure or not kept:
            return first
        cost = self._cost(task, kept, knee_of(costs))
        best = self._descend(cost, task, first.parameters, self.iterations)
        return first if best.failure else best

    def optima(
        self, near: Controller, models: Sequence[Model], rng: np.random.Generator, effort: float
    ) -> list[Controller]:
        task, steps = near.task, min(self.iterations, max(1, round(_NEARBY_ITERATIONS * effort)))
        return [self._descend(self._cost(task, [m]), task, near.parameters, steps) for m in models]

    def _cost(
        self, task: ControlProblem, models: Sequence[Model], knee: float = np.inf
    ) -> ModuleCost:
        return ModuleCost(self.build(task, self.initial), models, self.rollouts, knee)

    def _descend(
        self, cost: ModuleCost, task: ControlProblem, start: Array, iterations: int
    ) -> Controller:
        def objective(parameters: Array) -> tuple[float, Array]:
            value, slope = cost.with_slope(parameters)
            if not (np.isfinite(value) and np.isfinite(slope).all()):
                return 1e30, parameters - self.initial  # sends the line search back
            drift = parameters - self.initial
            # In logarithms, an unstable first guess does not dwarf the rest of the search.
            size = abs(value) + 1e-300
            penalty = self.decay * drift @ drift / 2
            return float(np.sign(value) * np.log(size) + penalty), slope / size + self.decay * drift

        options = {"maxiter": iterations, "maxcor": 50, "ftol": 1e-14, "gtol": 1e-8}
        result = minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
        if np.isfinite(result.x).all() and np.isfinite(cost.with_slope(result.x)[0]):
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
        """Dᵀ J_ww D, where D = −(J_ww + decay · J)⁻¹ J_wθ by the implicit function theorem."""
        task, weights, cost = best.task, best.parameters, self._cost(best.task, [model])
        value, slope = cost.with_slope(weights)
        if best.failure or not abs(value) < 1e150:
            return filled_blocks(task, rows, np.nan)
        curvature = np.empty((len(weights), len(weights)))
        for k in range(len(weights)):
            moved = weights + _STEP * (np.arange(len(weights)) == k)
            curvature[k] = (cost.with_slope(moved)[1] - slope) / _STEP
        by_model = _along_axes if not task.dynamics.is_regression else _along_features
        mixed = by_model(cost, best, model, slope)
        if not (np.isfinite(curvature).all() and np.isfinite(mixed).all()):
            return filled_blocks(task, rows, np.nan)
        curvature += curvature.T
        values, vectors = eigh(curvature, overwrite_a=True)
        # Below a millionth of the largest, a curvature is the differences' own error.
        values = np.where(values > 1e-6 * values.max(), values / 2, 0.0)[:, None]
        response = vectors.T @ mixed
        response /= values + self.decay * abs(value) + 1e-300 + (values == 0)
        return gram_blocks(task, rows, response, values * response)


def _along_axes(cost: ModuleCost, best: Controller, model: Model, slope: Array) -> Array:
    """J_wθ, weights × parameters."""
    task, theta = best.task, model.parameters.ravel()
    axes = model_axes(best, model, np.random.default_rng(0))
    if not np.isfinite(axes).all():
        return np.full((len(slope), len(theta)), np.nan)
    moves, responses = np.empty_like(axes), np.empty((len(axes), len(slope)))
    for k, axis in enumerate(axes):
        ends = parameter_ends(task, theta, 100 * _STEP * axis)
        above, below = (cost.with_slope(best.parameters, end)[1] for end in ends)
        moves[k], responses[k] = ends[0] - ends[1], above - below
    return slopes_from(moves, responses, parameter_sizes(task, theta))


def _along_features(cost: ModuleCost, best: Controller, model: Model, slope: Array) -> Array:
    """J_wθ. Each change to `A` moves one state by a small share of its spread, in any units."""
    task, luck = best.task, np.random.default_rng(0)
    features = dithered_features(best, model, pilot_scenarios(task, model, luck), luck)
    mixed = np.full((len(slope), *task.shape), np.nan)
    if np.abs(features).max() < 1e150:
        whiten, colour = whitening(features)
        steps = _STEP * state_steps(model.noise_var, model.matrix @ features, 1.0)
        for i, j in np.ndindex(task.shape):
            moved = model.matrix.copy()
            moved[i] += steps[i] * whiten[j]
            mixed[:, i, j] = (cost.with_slope(best.parameters, moved)[1] - slope) / steps[i]
        mixed = mixed @ colour
    return mixed.reshape(len(slope), -1)
