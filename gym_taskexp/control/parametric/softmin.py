"""The paper's differentiable stand-ins: a softmin over random controllers, and G Gᵀ for 𝓗."""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array, InputError
from gym_taskexp.control.base import Controller, ControllerClass, gram_blocks, warn_if_failed
from gym_taskexp.control.evaluation.monte_carlo import draw_scenarios
from gym_taskexp.control.parametric.law import LawClass
from gym_taskexp.control.parametric.sensitivity import sensitivities
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem

_CANDIDATES = 512
_KEPT = 8
_DRAWS = 4
_DIVERGED = 1e150


def law_class(family: ControllerClass) -> LawClass:
    if not isinstance(family, LawClass):
        raise InputError(
            f"the softmin needs a parametric law, and this task has "
            f"{type(family).__name__}: leave `synthesis` and `hessian` at their defaults"
        )
    return family


def softmin(costs: Array, temperature: float) -> Array:
    """Weights ∝ exp(−cost / temperature)."""
    weights = np.exp((costs.min() - costs) / temperature)
    return weights / weights.sum()


def _contenders(
    family: LawClass, task: ControlProblem, model: Model, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """The best random candidates, their costs, and a temperature that leaves each some weight."""
    candidates = family.candidates(task, model, rng, _CANDIDATES)
    law = family.build(task, candidates[0])
    for rollouts, kept in ((8, 8 * _KEPT), (128, _KEPT)):
        luck = draw_scenarios(task, model, rng, rollouts)
        costs = law.costs_at(candidates, model.matrix, luck).mean(axis=1).clip(max=_DIVERGED)
        order = np.argsort(costs)[:kept]
        candidates, costs = candidates[order], costs[order]
    return candidates, costs, float(np.ptp(costs)) / 4 + 1e-300


def softmin_controller(
    family: LawClass, task: ControlProblem, model: Model, rng: np.random.Generator
) -> Controller:
    """The law at the softmin-weighted mean of random parameters."""
    candidates, costs, temperature = _contenders(family, task, model, rng)
    controller = family.build(task, softmin(costs, temperature) @ candidates)
    if costs.min() >= _DIVERGED:
        controller.failed("every candidate diverges")
    return warn_if_failed(controller)


def softmin_slope(costs: Array, temperature: float) -> Array:
    """∂/∂c' of Σₖ softmin(c')ₖ cₖ at c' = c: what misjudging each candidate's cost costs."""
    weights = softmin(costs, temperature)
    return -weights * (costs - weights @ costs) / temperature


def outer_product_blocks(
    family: LawClass, task: ControlProblem, model: Model, rng: np.random.Generator
) -> Array:
    """The blocks of G Gᵀ, averaged over draws, with G = ∇_A' J(softmin π(A'); A) at A' = A."""
    gradients = []
    for _ in range(_DRAWS):
        candidates, costs, temperature = _contenders(family, task, model, rng)
        leader = family.build(task, candidates[0])
        slope = softmin_slope(costs, temperature)[None]
        gradients.append(sensitivities(leader, model, candidates, slope, rng, 1024)[0])
    return gram_blocks(task, 1, np.array(gradients), np.array(gradients) / _DRAWS)
