"""FOLLOW-UP: use control.sensitivity.perturbation_for(controller, model).sampled_gradients."""

from __future__ import annotations

import functools
from typing import Any

from gym_taskexp.control.sensitivity import perturbation_for


def sensitivities(law: Any, model: Any, candidates: Any, *others: Any) -> Any:
    costs = functools.partial(law.costs_at, candidates)
    return perturbation_for(law, model).sampled_gradients(costs, *others)
