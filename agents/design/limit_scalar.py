"""The limit for one state and one input: Frank-Wolfe with a dynamic-programming oracle.

Energy enters the oracle through a price, so the bound holds for every policy on the grid.
"""

from __future__ import annotations

import math

import numpy as np

from agents.design.objectives import WeightedTrace
from gym_taskexp.checks import Array
from gym_taskexp.compile import kernel
from gym_taskexp.task import Model, Task

_NODES_PER_SIGMA = 16
_INPUTS = 601
_MAX_NODES = 20_000
_GAP = 5e-4
_MAX_ROUNDS = 200


def scalar_design(task: Task, model: Model, objective: WeightedTrace) -> tuple[Array, float] | None:
    """The optimal covariates and a lower bound, or None if the states spread too far for a grid."""
    grid = _Grid.covering(task, model)
    if grid is None:
        return None
    size = task.feature_dim
    atoms = [grid.best_policy(np.eye(size), price) for price in (1e9, 1.0)]
    atoms += [grid.best_policy(np.diag(unit), 0.01) for unit in np.eye(size)]
    bound = 0.0
    for _ in range(_MAX_ROUNDS):
        moments, energies = np.array([atom[0] for atom in atoms]), np.array([a[1] for a in atoms])
        shares = _best_mixture(objective, moments, energies / task.budget)
        covariates = np.tensordot(shares, moments, axes=1)
        value, weights = objective.value(covariates), -objective.gradient(covariates)
        price = _price(np.sum(moments * weights, axis=(1, 2)), energies, task.budget)
        moment, energy = grid.best_policy(weights, price)
        most = float(np.sum(moment * weights)) + price * (task.budget - energy)
        bound = max(bound, float(value**2 / most))
        if value - bound < _GAP * value:
            break
        atoms.append((moment, energy))
    return covariates, bound


def _best_mixture(objective: WeightedTrace, moments: Array, energies: Array) -> Array:
    """The shares of the policies so far that minimise the objective, at mean energy ≤ 1."""
    from scipy.optimize import minimize

    def log_value(shares: Array) -> tuple[float, Array]:
        covariates = np.tensordot(shares.clip(1e-12), moments, axes=1)
        value = objective.value(covariates)
        return math.log(value), np.sum(moments * objective.gradient(covariates), (1, 2)) / value

    start = 1 / (1 + energies) ** 2
    result = minimize(
        log_value,
        start / start.sum(),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(start),
        constraints=[
            {"type": "eq", "fun": lambda s: s.sum() - 1, "jac": np.ones_like},
            {"type": "ineq", "fun": lambda s: 1 - s @ energies, "jac": lambda _: -energies},
        ],
        options={"ftol": 1e-12, "maxiter": 500},
    )
    return np.asarray(result.x).clip(1e-12)


def _price(rewards: Array, energies: Array, budget: float) -> float:
    """The price of energy at which the policies so far give the least upper bound."""
    from scipy.optimize import linprog

    scale = np.abs(rewards).max()
    sides = np.column_stack([1 - energies / budget, -np.ones(len(rewards))])
    solution = linprog([0, 1], sides, -rewards / scale, bounds=[(0, None), (None, None)])
    return max(float(solution.x[0]), 1e-6) * scale / budget


class _Grid:
    """States and inputs on lattices. A state's next mean is interpolated between nodes."""

    def __init__(self, task: Task, model: Model, half_width: int) -> None:
        self.task, self.start = task, half_width
        spacing = math.sqrt(model.noise_var[0]) / _NODES_PER_SIGMA
        origin = task.draw_starts(np.random.default_rng(0), 1)[0, 0]
        states = origin + spacing * np.arange(-half_width, half_width + 1)
        # One episode may spend more than the budget, so long as the mean does not.
        self.inputs = 2.0 * math.sqrt(task.budget) * np.linspace(-1, 1, _INPUTS)
        points = np.array([np.repeat(states, _INPUTS), np.tile(self.inputs, len(states))])
        self.features = task.batch_features(points)
        means = np.nan_to_num(model.matrix[0] @ self.features).reshape(len(states), _INPUTS)
        self.position = ((means - states[0]) / spacing).clip(0, len(states) - 1.000001)
        offsets = np.arange(-6 * _NODES_PER_SIGMA, 6 * _NODES_PER_SIGMA + 1)
        bell = np.exp(-0.5 * (offsets / _NODES_PER_SIGMA) ** 2)
        self.bell = bell / bell.sum()

    @classmethod
    def covering(cls, task: Task, model: Model) -> _Grid | None:
        """A grid twice as wide as the budget can drive the state, spent at once or evenly."""
        start = task.draw_starts(np.random.default_rng(0), 1)[0, 0]
        states, reach, sigma = np.full(4, start), 0.0, math.sqrt(model.noise_var[0])
        for step in range(task.horizon):
            pushes = np.array([1, -1, 0, 0]) / math.sqrt(task.horizon)
            inputs = math.sqrt(task.budget) * (pushes + np.array([0, 0, 1, -1]) * (step == 0))
            states = model.matrix[0] @ task.batch_features(np.array([states, inputs]))
            reach = max(reach, float(np.abs(np.nan_to_num(states, nan=np.inf) - start).max()))
        half_width = (2 * reach + 8 * sigma) / sigma * _NODES_PER_SIGMA
        return cls(task, model, math.ceil(half_width)) if 2 * half_width < _MAX_NODES else None

    def best_policy(self, weights: Array, price: float) -> tuple[Array, float]:
        """Expected covariates and energy of the policy with the most Σ φᵀ M φ − price · u²."""
        rewards = np.sum(self.features * (weights @ self.features), axis=0)
        rewards = rewards.reshape(self.position.shape) - price * self.inputs**2
        nodes = np.arange(len(rewards))
        value, choices = np.zeros(len(nodes)), []
        for _ in range(self.task.horizon):
            value, choice = _back_up(rewards, self.position, self._blur(value))
            choices.append(choice)
        mass = (nodes == self.start).astype(float)
        covariates, energy = np.zeros_like(weights), 0.0
        for choice in reversed(choices):
            features = self.features[:, nodes * _INPUTS + choice]
            covariates += features * mass @ features.T
            energy += float(mass @ self.inputs[choice] ** 2)
            share, below = np.modf(self.position[nodes, choice])
            index = below.astype(int)
            moved = np.bincount(index, mass * (1 - share), len(nodes))
            mass = self._blur(moved + np.bincount(index + 1, mass * share, len(nodes)))
        return covariates, energy

    def _blur(self, values: Array) -> Array:
        return np.convolve(values, self.bell, mode="same")


@kernel
def _back_up(rewards: Array, position: Array, ahead: Array) -> tuple[Array, Array]:
    """One step of Bellman's recursion: each state's value, and the index of its best input."""
    value, choice = np.full(len(rewards), -np.inf), np.zeros(len(rewards), dtype=np.int64)
    for state in range(len(rewards)):
        for action in range(rewards.shape[1]):
            below = int(position[state, action])
            share = position[state, action] - below
            total = rewards[state, action] + (1 - share) * ahead[below] + share * ahead[below + 1]
            if total > value[state]:
                value[state], choice[state] = total, action
    return value, choice
