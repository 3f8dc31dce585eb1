"""Whether the controller's class is the trouble, which no more data would mend.

Each test is of the class's best controller on the very model that it was made for.
"""

from __future__ import annotations

import dataclasses
import math
from functools import cached_property

import numpy as np
from scipy.special import bdtrc

from agents.safety.floor import CalmEpisode, Floor, calm_episode, floor_of
from gym_taskexp.checks import Array, listed
from gym_taskexp.control.base import Controller
from gym_taskexp.control.evaluation.monte_carlo import rollout_outcomes
from gym_taskexp.control.evaluation.scenarios import Outcomes, draw_scenarios
from gym_taskexp.control.mpc.synthesis import MPC
from gym_taskexp.models.base import Model
from gym_taskexp.task import Task

_EPISODES = 512
_SIGNIFICANCE = 0.01
_MOST_NAMES = 4
# A class is too costly if, without noise, it pays this many floors above the floor ...
_FLOORS_WASTED = 1.0
# ... and that is at least this share of its cost with noise.
_SHARE_WASTED = 0.5

_INFEASIBLE = (
    "on the estimate, no inputs were found that keep the limits, so any controller may break "
    "them: widen them, or the inputs' bounds"
)


class ClassCheck:
    """`best` is the class's controller for `model`. `floor` is from the mean start."""

    def __init__(
        self, task: Task, model: Model, best: Controller, rng: np.random.Generator
    ) -> None:
        if task.has_max_change and not isinstance(task.controller, MPC):
            # Or the floor could be above the cost of a controller that does not keep to it.
            task = dataclasses.replace(task, max_change=None)
        self._task = task
        self._model = model
        self._best = best
        self._rng = rng
        self._calm, self.floor = self._calm_and_floor()

    def warnings(self, outside: float | None) -> tuple[str, ...]:
        """`outside` is the chance of breaking a limit under the whole posterior."""
        if self.floor.is_infeasible:
            return (_INFEASIBLE,)
        if isinstance(self._task.controller, MPC):
            return ()
        faults = [self._broken_limits(outside), self._wasted_cost()]
        name = type(self._task.controller).__name__
        return tuple(
            f"even if the estimate is exact, {name}'s controller {fault}. More data will not mend "
            "that: use controller=MPC()"
            for fault in faults
            if fault
        )

    def _broken_limits(self, outside: float | None) -> str | None:
        risk = self._task.risk
        if outside is None or outside <= risk:
            return None
        is_broken = self._noisy[1].is_broken
        is_outside = is_broken.any(axis=0)
        if bdtrc(is_outside.sum() - 1, is_outside.size, risk) > _SIGNIFICANCE:
            return None
        shares = self._task.constraint_rows.shares_by_name(is_broken)
        names = listed([name for name, share in shares.items() if share][:_MOST_NAMES], "or")
        return f"breaks {names} in {100 * is_outside.mean():.3g}% of episodes"

    def _wasted_cost(self) -> str | None:
        fault = self._waste(self._calm, self.floor)
        dynamics = self._task.dynamics
        # From a start that it cannot see, any controller would pay more than the floor.
        has_other_starts = dynamics.reads_state and dynamics.start_moments[1].any()
        if fault or self.floor.is_closed_form or not has_other_starts:
            return fault
        fault = self._waste(*self._calm_and_floor(self._costly_start()))
        return fault and f"{fault}, from some of its starts"

    def _waste(self, calm: CalmEpisode, floor: Floor) -> str | None:
        if floor.cost is None:
            return None
        waste = calm.cost - floor.cost
        if waste <= _FLOORS_WASTED * abs(floor.cost):
            return None
        if waste < _SHARE_WASTED * abs(self._noisy[1].costs.mean()):
            return None
        outcome = f"costs {calm.cost:.5g}" if calm.cost < math.inf else "diverges"
        return f"{outcome} on the full model without noise, where {floor.cost:.5g} is possible"

    def _costly_start(self) -> Array:
        """That of the episode at which half of all the cost has been spent, cheapest first."""
        starts, (costs, _) = self._noisy
        order = np.argsort(costs)
        with np.errstate(invalid="ignore"):
            spent = np.cumsum(costs[order] - costs.min())
        return np.asarray(starts[:, order[np.argmax(spent >= spent[-1] / 2)]])

    def _calm_and_floor(self, start: Array | None = None) -> tuple[CalmEpisode, Floor]:
        calm = calm_episode(self._task, self._best, self._model, start)
        return calm, floor_of(self._task, self._model, calm, start)

    @cached_property
    def _noisy(self) -> tuple[Array, Outcomes]:
        """The starts of some episodes with noise, and how they went."""
        count = min(_EPISODES, self._best.affordable_rollouts)
        scenarios = draw_scenarios(self._task, self._model, self._rng, count)
        theta = self._model.parameters
        return scenarios.starts, rollout_outcomes(self._task, theta, self._best, scenarios)
