"""The information limit for one state and one input: fully corrective Frank-Wolfe on a grid.

    minimise    Φ(Σₖ wₖ Λₖ)   over the shares w of policies k with covariates Λₖ and energies Eₖ
    subject to  w ≥ 0,   Σₖ wₖ = 1,   Σₖ wₖ Eₖ ≤ budget

Each round solves this for the policies so far. Dynamic programming then adds the policy with the
most tr(M Λ) − p E, for M = −∇Φ and a price p of energy. Its value bounds the reward of every policy
on the grid, which gives the certificate.
"""

from __future__ import annotations

import math

import numpy as np

from agents.design.objectives import WeightedTrace
from agents.design.scalar_grid import ScalarGrid
from agents.running.progress import counted
from gym_taskexp.checks import Array
from gym_taskexp.task import Model, Task

_RELATIVE_GAP = 5e-4
_MAX_ROUNDS = 200
_LEAST_SHARE = 1e-12
_LEAST_RELATIVE_PRICE = 1e-6


def scalar_design(task: Task, model: Model, objective: WeightedTrace) -> tuple[Array, float] | None:
    """The optimal covariates and a lower bound, or None if the states spread too far for a grid."""
    grid = ScalarGrid.covering(task, model)
    if grid is None:
        return None
    # To begin with: a policy that spends nothing, one that favours no feature, and one for each.
    identity = np.eye(task.feature_dim)
    policies = [grid.best_policy(identity, price=1e9), grid.best_policy(identity, price=1.0)]
    policies += [grid.best_policy(np.diag(unit), price=0.01) for unit in identity]
    lower_bound = 0.0
    for _ in counted(range(_MAX_ROUNDS), "rounds of dynamic programming, at most"):
        covariates = np.array([policy.covariates for policy in policies])
        energies = np.array([policy.energy for policy in policies])
        shares = _best_mixture(objective, covariates, energies / task.budget)
        design = np.tensordot(shares, covariates, axes=1)
        value = objective.value(design)
        weights = -objective.gradient(design)

        rewards = np.sum(covariates * weights, axis=(1, 2))
        price = _best_price(rewards, energies, task.budget)
        best = grid.best_policy(weights, price)
        best_reward = float(np.sum(best.covariates * weights))
        reward_bound = best_reward + price * (task.budget - best.energy)
        lower_bound = max(lower_bound, float(value**2 / reward_bound))
        if value - lower_bound < _RELATIVE_GAP * value:
            break
        policies.append(best)
    return design, lower_bound


def _best_mixture(objective: WeightedTrace, covariates: Array, energies: Array) -> Array:
    """The shares w that minimise log Φ, with `energies` in units of the budget."""
    from scipy.optimize import minimize

    def mixed(shares: Array) -> Array:
        return np.tensordot(shares.clip(_LEAST_SHARE), covariates, axes=1)

    def log_value(shares: Array) -> float:
        return math.log(objective.value(mixed(shares)))

    # Apart from the value, since the line search asks for about ten values to each gradient.
    def log_gradient(shares: Array) -> Array:
        design = mixed(shares)
        gradient = np.sum(covariates * objective.gradient(design), axis=(1, 2))
        return np.asarray(gradient / objective.value(design))

    sums_to_one = {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like}
    keeps_budget = {"type": "ineq", "fun": lambda w: 1 - w @ energies, "jac": lambda _: -energies}
    start = 1 / (1 + energies) ** 2  # mostly the thrifty policies
    result = minimize(
        log_value,
        start / start.sum(),
        jac=log_gradient,
        method="SLSQP",
        bounds=[(0, 1)] * len(start),
        constraints=[sums_to_one, keeps_budget],
        options={"ftol": 1e-12, "maxiter": 500},
    )
    return np.asarray(result.x).clip(_LEAST_SHARE)


def _best_price(rewards: Array, energies: Array, budget: float) -> float:
    """The price at which the policies so far give the least bound t: a linear program.

    minimise t  over p ≥ 0 and t,  subject to  rewardₖ + p · (budget − Eₖ) ≤ t  for each policy k
    """
    from scipy.optimize import linprog

    reward_scale = np.abs(rewards).max()
    solution = linprog(
        c=[0, 1],
        A_ub=np.column_stack([1 - energies / budget, -np.ones(len(rewards))]),
        b_ub=-rewards / reward_scale,
        bounds=[(0, None), (None, None)],
    )
    relative_price = max(float(solution.x[0]), _LEAST_RELATIVE_PRICE)
    return relative_price * reward_scale / budget
