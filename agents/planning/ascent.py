"""The default planner: gradient ascent over the rest of the episode, from sampled starts."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from agents.planning.base import Planner
from agents.planning.feature_outlook import FeatureOutlook
from agents.planning.limited_outlook import planned
from agents.planning.open_loop import QUICK, search
from agents.planning.outlook import Outlook
from agents.planning.outlooks import episode_outlook
from agents.planning.plans import best_plans, project, window
from agents.planning.shooting import MAX_CANDIDATES
from agents.running.episode import Foresighted, Policy
from gym_taskexp.checks import Array, whole_number
from gym_taskexp.control.structure import affine_features
from gym_taskexp.sizes import affordable
from gym_taskexp.task import Model, Task

# A restart samples plans, ascends from the best few, and keeps the winner.
_OPENING_CANDIDATES = 32
_STARTS = 2
_RESTART_ITERATIONS = 6
_AFFINE_CANDIDATES, _AFFINE_ITERATIONS = 8, 4
_REPLANS = 5  # in the time that a plan looks ahead


@dataclass(frozen=True)
class AscentPlanner(Planner):
    """Takes `iterations` steps of gradient ascent on the previous plan, each time that it replans.

    lookahead: steps planned ahead; None plans to the end of the episode.
    noise_samples: points over which a step is averaged, to plan for its value under noise.
    candidates: random variations of the plan tried at each step, for rewards that are flat
        between peaks.
    interval: steps between replans. By default it is 1; for information on affine features it is
        a fifth of the lookahead, with twice the iterations.

    Left at None, `noise_samples` and `candidates` are switched on only if the model is sharper than
    its noise. A plan through the filter is left as it is while the readings agree with it.
    """

    iterations: int = 1
    lookahead: int | None = None
    noise_samples: int | None = None
    candidates: int | None = None
    interval: int | None = None

    def __post_init__(self) -> None:
        whole_number("iterations", self.iterations, 1, 10_000)
        for name, low in (
            ("lookahead", 1),
            ("noise_samples", 1),
            ("candidates", 0),
            ("interval", 1),
        ):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), low, MAX_CANDIDATES)

    def policy(
        self, task: Task, model: Model, weights: Array | None, rng: np.random.Generator
    ) -> Policy:
        outlook = episode_outlook(task, model, weights, self.noise_samples, rng)
        policy = _AscentPolicy(self, outlook, rng)
        return planned(policy, policy.plan[:, :, 0], outlook)


def _needs_little_feedback(outlook: Outlook) -> bool:
    """Noise only shifts an affine system's path, so what an input teaches hardly depends on it.

    A filter must see each reading, and so must limits; a cost is mostly about the noise.
    """
    is_plain = isinstance(outlook, FeatureOutlook) and outlook.spends_all
    return is_plain and affine_features(outlook.task) is not None


class _AscentPolicy(Foresighted):
    def __init__(self, settings: AscentPlanner, outlook: Outlook, rng: np.random.Generator) -> None:
        self.settings, self.outlook, self.task, self.rng = settings, outlook, outlook.task, rng
        self.candidates = outlook.candidates if settings.candidates is None else settings.candidates
        self.plan = np.tile(self.task.limits.rest[:, None], (self.task.horizon, 1, 1))
        self.stride, self._interval, self._due = 1.0, settings.interval or 1, 0
        self._foreseen: Array | None = None
        self._iterations, self._heat = settings.iterations, _RESTART_ITERATIONS
        self._openings = _OPENING_CANDIDATES + 8 * self.candidates
        if settings.interval and settings.interval > 1 and not isinstance(outlook, FeatureOutlook):
            self._interval = 1  # a filter must see each reading, and so must limits
        if not (settings.interval or self.candidates) and _needs_little_feedback(outlook):
            self._interval = math.ceil(window(self.task, settings.lookahead, 0, 0.0)[0] / _REPLANS)
            # Fewer replans leave more to each, and a quadratic value soon shows the better start.
            self._iterations *= 2
            self._openings, self._heat = _AFFINE_CANDIDATES, _AFFINE_ITERATIONS

    def __call__(self, outputs: Array, step: int, energy: float) -> Array:
        if step >= self._due:
            if step or self._foreseen is None or not np.array_equal(outputs, self._foreseen):
                self._replan(outputs, step, energy, step == 0 and self._foreseen is None)
            self._due = step + self._interval
        return self.plan[step, :, 0]

    def stretch(self, outputs: Array, step: int, energy: float) -> Array:
        self(outputs, step, energy)
        return self.plan[step : self._due, :, 0]

    def prepare(self, outputs: Array, energy: float) -> None:
        self._replan(outputs, 0, energy, True)
        self._foreseen = outputs

    def _replan(self, outputs: Array, step: int, energy: float, is_opening: bool) -> None:
        outlook = self.outlook
        outlook.see(outputs, self.plan[:step, :, 0])
        steps, share = window(self.task, self.settings.lookahead, step, energy)
        plan = self.plan[step : step + steps]
        if outlook.is_rough and self.candidates:
            for is_fresh in (True, False, False) if is_opening else (False,):
                self._sample(plan, share, is_fresh)
        elif is_opening and outlook.searches_first:
            plan[:] = search(outlook, steps, share, QUICK, self.rng)
        elif is_opening:
            self._restart(True, plan, share, self._openings, _STARTS + self.candidates // 8)
        elif outlook.is_on_course():
            return
        elif self.candidates:
            self._restart(False, plan, share, self.candidates, _STARTS)
        _, self.stride = outlook.ascend(plan, share, self._iterations, self.stride)

    def _sample(self, plan: Array, share: float, is_fresh: bool) -> None:
        """Replace `plan` by the best of its variations, some of which dwarf it."""
        count = affordable(self.candidates + 1, plan.size, least=2)
        plans = plan + 2 * self._variations(len(plan), count, share, is_fresh)
        if not is_fresh:
            plans[:, :, :1] = plan
        project(plans, *self.task.limits, share, True)
        plan[:] = plans[:, :, best_plans(self.outlook.values(plans), 1, self.rng)]

    def _restart(self, is_fresh: bool, plan: Array, share: float, count: int, starts: int) -> None:
        """Replace `plan` by the best ascent from it and from the best of `count` variations."""
        count = affordable(count, plan.size, least=starts)
        plans = plan + self._variations(len(plan), count, share, is_fresh)
        project(plans, *self.task.limits, share, True)
        chosen = best_plans(self.outlook.values(plans), starts, self.rng)
        finalists = [plans[:, :, [index]].copy() for index in chosen]
        if not is_fresh or not self.outlook.spends_all:
            finalists.insert(0, plan.copy())
        values = [self.outlook.ascend(start, share, self._heat)[0] for start in finalists]
        plan[:] = finalists[int(np.argmax(values))]

    def _variations(self, steps: int, count: int, share: float, is_fresh: bool) -> Array:
        """Random changes to a plan: half are white, half drift slowly, as integrators need."""
        changes = self.rng.standard_normal((steps, self.task.input_dim, count))
        changes[:, :, ::2] = np.cumsum(changes[::-1, :, ::2], axis=0)[::-1]
        sizes = 1.0 if is_fresh else 0.05 ** self.rng.random(count)
        return changes * (sizes * math.sqrt(share) / np.linalg.norm(changes, axis=(0, 1)))
