"""The paper's differentiable stand-ins: a softmin over random controllers, and G Gᵀ for 𝓗."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from gym_taskexp.checks import Array, InputError
from gym_taskexp.control.base import Controller, ControllerClass, warn_if_failed
from gym_taskexp.control.blocks import gram_blocks
from gym_taskexp.control.evaluation.scenarios import draw_scenarios
from gym_taskexp.control.parametric.law_class import LawClass
from gym_taskexp.control.robust_loss import OVERFLOW
from gym_taskexp.control.sensitivity import perturbation_for
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem

_CANDIDATES = 512
# In each round of the selection: the rollouts of a candidate, and how many candidates go on.
_SELECTION = ((8, 64), (128, 8))
_GRADIENT_DRAWS = 4
_GRADIENT_ROLLOUTS = 1024


class _Shortlist(NamedTuple):
    """The best random candidates, their costs, and a temperature that leaves each some weight."""

    candidates: Array
    costs: Array
    temperature: float


def law_class(family: ControllerClass) -> LawClass:
    """`family`, if it is one that the softmin can serve."""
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


def softmin_gradient(costs: Array, temperature: float) -> Array:
    """∂/∂c′ of Σₖ softmin(c′)ₖ cₖ at c′ = c: what it costs to misjudge each candidate's cost."""
    weights = softmin(costs, temperature)
    return -weights * (costs - weights @ costs) / temperature


def softmin_controller(
    family: LawClass, task: ControlProblem, model: Model, rng: np.random.Generator
) -> Controller:
    """The law at the softmin-weighted mean of random parameters."""
    candidates, costs, temperature = _shortlist(family, task, model, rng)
    controller = family.build(task, softmin(costs, temperature) @ candidates)
    controller.model = model
    if costs.min() >= OVERFLOW:
        controller.failed("every candidate diverges")
    return warn_if_failed(controller)


def outer_product_blocks(
    family: LawClass, task: ControlProblem, model: Model, rng: np.random.Generator
) -> Array:
    """The blocks of G Gᵀ, averaged over draws, with G = ∇_θ′ J(softmin π(θ′); θ) at θ′ = θ."""
    gradients = np.empty((_GRADIENT_DRAWS, task.dynamics.size))
    for draw in range(_GRADIENT_DRAWS):
        candidates, costs, temperature = _shortlist(family, task, model, rng)
        best = family.build(task, candidates[0])
        gradients[draw] = perturbation_for(best, model).sampled_gradients(
            functools.partial(best.costs_at, candidates),
            softmin_gradient(costs, temperature)[None],
            rng,
            _GRADIENT_ROLLOUTS,
        )[0]
    return gram_blocks(task, 1, gradients, gradients / _GRADIENT_DRAWS)


def _shortlist(
    family: LawClass, task: ControlProblem, model: Model, rng: np.random.Generator
) -> _Shortlist:
    candidates = family.candidates(task, model, rng, _CANDIDATES)
    law = family.build(task, candidates[0])
    for rollouts, survivors in _SELECTION:
        scenarios = draw_scenarios(task, model, rng, rollouts)
        costs = law.costs_at(candidates, model.parameters, scenarios).mean(axis=1)
        costs = costs.clip(max=OVERFLOW)
        best = np.argsort(costs)[:survivors]
        candidates = candidates[best]
        costs = costs[best]
    return _Shortlist(candidates, costs, temperature=float(np.ptp(costs)) / 4 + 1e-300)
