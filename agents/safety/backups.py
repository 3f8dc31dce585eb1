"""Ways to finish an episode safely: a course that keeps clear of the bounds, and feedback on it."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from agents.safety.ensemble import Ensemble
from gym_taskexp.checks import Array
from gym_taskexp.compile import kernel
from gym_taskexp.trajopt.feasible_set import DIVERGED, FeasibleSet
from gym_taskexp.trajopt.tracking import NominalTrajectory, track

# Soft feedback spends little energy and needs little of the model. Hard feedback stops sooner.
_STIFFNESSES = (0.0, 0.25, 2.0, 16.0, 128.0, 8192.0)
CLEARANCES = (0.1, 0.5, 0.95)  # shares of the room
_RENEWALS = 10  # in an episode, at most


class Backups:
    """Tries an input, and then a backup to the episode's end, on each of the ensemble's rigs.

    courses: the backups, from soft to hard. `chosen` is the one in use.
    """

    def __init__(
        self,
        feasible_set: FeasibleSet,
        ensemble: Ensemble,
        inflation: float,
        rng: np.random.Generator,
    ) -> None:
        self._feasible_set, self._ensemble, self._inflation = feasible_set, ensemble, inflation
        task = self._task = feasible_set.problem
        # Each step's noise is the same quantiles in another order, so no step has a weak draw.
        levels = ndtri(0.5 + (np.arange(ensemble.pairs) + 0.5) / (2 * ensemble.pairs))
        half = rng.permuted(np.tile(levels, (task.horizon, task.state_dim, 1)), axis=2)
        half *= rng.choice([-1, 1], half.shape) / np.sqrt(np.mean(levels**2))
        self._kicks = np.concatenate([np.zeros_like(half[:, :, :1]), half, -half], axis=2)
        self._noise_std: Array | None = None
        self._bounds = np.array(task.state_limits.widened())[:, feasible_set.bounded]
        self.courses: list[NominalTrajectory] = []
        self.chosen = self._renewed_at = 0

    def look(self, step: int, energy: float) -> None:
        """Move the rigs and the feasible set to where the ensemble now is."""
        feasible_set, self._energy = self._feasible_set, energy
        self._theta, self._points = self._ensemble.members(self._inflation)
        feasible_set.theta, feasible_set.point = self._theta[:, 0].copy(), self._points[:, 0].copy()
        feasible_set.step = step
        if (std := self._ensemble.noise_std) is not self._noise_std:
            self._noise_std = std
            self._noise = self._inflation * std * self._kicks[: len(self._kicks) * std.any()]

    def make(self) -> None:
        """Choose the course and the feedback that keep the rigs furthest inside."""
        options: list[tuple[tuple[float, float], int, float, list[NominalTrajectory]]] = []
        for clearance in CLEARANCES:
            self.courses = self._family(clearance)
            if options and np.array_equal(self.courses[0].inputs, options[-1][3][0].inputs):
                continue
            paths = [self.path(None, index) for index in range(len(self.courses))]
            scores = [(self.breaches(path).sum(), self._nearness(path)) for path in paths]
            options.append((min(scores), scores.index(min(scores)), clearance, self.courses))
        _, self.chosen, self._clearance, self.courses = min(options, key=lambda each: each[0])
        self.note_margins(self.path(None, self.chosen))

    def improve(self) -> Array:
        """Change to the backup that breaches least, and return its breaches.

        Now and then a new course competes, from where the rig is and what the readings have shown.
        """
        step, least = self._feasible_set.step, self.breaches(self.path(None, self.chosen))
        if not least.any():
            return least
        known, rigs = len(self.courses), np.unique([0, *np.argsort(least.sum(axis=0))[-3:]])
        if step >= self._renewed_at + self._task.horizon / _RENEWALS:
            self.courses, self._renewed_at = self.courses + self._family(self._clearance), step
        totals = [self.breaches(self.path(None, k, rigs)).sum() for k in range(len(self.courses))]
        best = int(np.argmin(totals))
        if totals[best] < totals[self.chosen]:
            other = self.breaches(self.path(None, best))
            if other.sum() < least.sum():
                self.chosen, least = best, other
        family, self.chosen = divmod(self.chosen, known)
        self.courses = self.courses[family * known :][:known]
        return least

    def input(self) -> Array:
        """The chosen backup's own input now, before the inputs' limits."""
        inputs, points, gains = self._from_now(self.chosen)
        return np.asarray(inputs[0] + gains[0] @ (self._points[:, 0] - points[0]))

    def path(self, first: Array | None, backup: int, rigs: Array | slice = slice(None)) -> Array:
        """Of `rigs`, which begin with 0, under the `first` inputs (du × 1 or rigs) and a backup."""
        step, points = self._feasible_set.step, self._points[:, rigs]
        given = None if first is None else first + np.zeros(points.shape[1])
        return track(
            self._task,
            self._from_now(backup),
            points,
            self._theta[:, rigs],
            limit_table=self._feasible_set.limit_table,
            step=step,
            energy=self._energy,
            first_inputs=given,
            noise=self._noise[step:, :, rigs],
        )

    def is_alarming(self) -> bool:
        """Whether rigs as the posterior has them, not widened, break a bound under the backup."""
        step, (theta, points) = self._feasible_set.step, self._ensemble.members()
        noise = self._noise[step:] / self._inflation
        path = track(
            self._task,
            self._from_now(self.chosen),
            points,
            theta,
            limit_table=self._feasible_set.limit_table,
            step=step,
            energy=self._energy,
            noise=noise,
        )
        return np.count_nonzero(self.breaches(path).sum(0)) > 1 + self._task.risk * path.shape[2]

    def breaches(self, path: Array) -> Array:
        """How far each rig is outside each state's bounds, in rooms summed over the steps."""
        return np.asarray(
            _breaches(
                path, self._feasible_set.bounded, self._bounds, self._feasible_set.half_widths
            )
        )

    def note_margins(self, path: Array) -> None:
        """Tell planners how much further than the mean the rigs go, and what more they spend."""
        feasible_set, task, gaps = (
            self._feasible_set,
            self._task,
            self._feasible_set.constraint_values(path),
        )
        shares = (gaps.max(axis=1) - gaps[:, 0]).clip(0, max(CLEARANCES)).reshape(2, 1, -1)
        feasible_set.margins[:] = shares * feasible_set.half_widths
        if task.power is not None:
            inputs = path[:, task.state_dim :][:, : task.input_dim] - task.limits.rest[:, None]
            spent = np.einsum("tik,tik->k", inputs, inputs)
            feasible_set.energy_reserve = float(spent.max() - spent[0])

    def _family(self, clearance: float) -> list[NominalTrajectory]:
        """The least effort that keeps this share of the room clear, with each feedback."""
        feasible_set = self._feasible_set
        rest, margins = (
            feasible_set.at_rest(self._task.horizon - feasible_set.step),
            feasible_set.margins,
        )
        feasible_set.margins = np.full(margins.shape, clearance * feasible_set.half_widths)
        course = feasible_set.project(rest.inputs, self._energy, rest)[0]
        feasible_set.margins = margins
        return feasible_set.with_feedback(
            course if np.isfinite(course.points).all() else rest, _STIFFNESSES
        )

    def _from_now(self, backup: int) -> NominalTrajectory:
        return self.courses[backup].last(self._task.horizon - self._feasible_set.step)

    def _nearness(self, path: Array) -> float:
        return round(float(self._feasible_set.constraint_values(path).max()), 2)


@kernel
def _breaches(path: Array, bounded: Array, bounds: Array, room: Array) -> Array:
    total = np.zeros((len(bounded), path.shape[2]))
    for t in range(len(path)):
        for i in range(len(bounded)):
            for k in range(path.shape[2]):
                value = path[t, bounded[i], k]
                out = max(bounds[0, i] - value, value - bounds[1, i], 0.0) / room[i]
                total[i, k] += min(out, DIVERGED) if abs(value) < np.inf else DIVERGED
    return total
