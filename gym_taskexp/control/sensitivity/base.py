"""The interface of the ways to perturb a model, and what they share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.base import Controller
from gym_taskexp.control.evaluation.monte_carlo import record
from gym_taskexp.control.evaluation.scenarios import Scenarios, pilot_scenarios
from gym_taskexp.models.base import Model

# From θ and scenarios to the rollouts' costs under some controllers (controllers × scenarios).
RolloutCosts = Callable[[Array, Scenarios], Array]

# A perturbation that sends some rollout far beyond the usual costs is tried again at these shares.
BACK_OFF = (1.0, 1 / 4, 1 / 16, 1 / 64)
_DITHER = 0.3  # of each input's standard deviation


class Perturbation(ABC):
    """Differences in θ around `model`, shaped by where the rollouts of `controller` go.

    Results are over the flat parameters, and are NaN if those rollouts diverge.
    """

    def __init__(self, controller: Controller, model: Model) -> None:
        self.controller = controller
        self.task = controller.task
        self.model = model

    @abstractmethod
    def sampled_gradients(
        self, costs: RolloutCosts, contrasts: Array, rng: np.random.Generator, rollouts: int
    ) -> Array:
        """The gradients in θ of `contrasts @ J`, one a row, where J is the mean of `costs`.

        The costs are noisy and may jump, so the differences are wide.
        """

    @abstractmethod
    def smooth_jacobian(
        self, function: Callable[[Array], Array], value: Array, step: float | None = None
    ) -> Array:
        """The Jacobian of a smooth `function` of θ, given its `value` at the model.

        `step` is the differences' relative size, for a function that is not exact to rounding.
        """

    def pilot(self, rng: np.random.Generator) -> Scenarios:
        """A few scenarios, and fewer for a slow controller."""
        count = max(self.controller.affordable_rollouts // 16, 1)
        scenarios = pilot_scenarios(self.task, self.model, rng)
        return Scenarios(*(part[..., :count] for part in scenarios))

    def dithered_points(self, scenarios: Scenarios, rng: np.random.Generator) -> Array:
        """The points, one a column, that the controller meets, with noise added to its inputs.

        Without the noise, a linear law makes the features collinear, and a perturbation that is too
        big for any other law would pass for harmless.
        """
        task = self.task
        input_rows = task.dynamics.layout.input
        with np.errstate(all="ignore"):
            by_step, _ = record(task, self.model.parameters, self.controller, scenarios)
            points = np.hstack(list(by_step))
            inputs = points[input_rows].T
            dithered = rng.normal(inputs, _DITHER * inputs.std(axis=0))
            points[input_rows] = task.limits.clip(dithered).T
        return points


def cost_ceiling(usual_costs: Array) -> float:
    """A cost beyond this shows that a perturbation was too big."""
    return float(usual_costs.max() + 10 * usual_costs.std() + abs(usual_costs.mean()))
