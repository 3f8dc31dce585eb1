"""Ways to finish an episode safely: a course that keeps clear of the bounds, and feedback on it."""

from __future__ import annotations

import numpy as np

from agents.planning.corridor import Corridor
from agents.planning.tracking import Course, tracked
from agents.safety.ensemble import Ensemble
from gym_taskexp.checks import Array
from gym_taskexp.native import kernel

# Soft feedback spends little energy, and hard feedback stops in little room.
_STIFFNESSES = (0.25, 2.0, 16.0, 128.0, 8192.0)
CLEARANCES = (0.1, 0.5, 0.95)  # shares of the room
_LOST = 1e6  # rooms, for a rig that has diverged


class Backups:
    """Tries an input, and then a backup to the episode's end, on each of the ensemble's rigs.

    courses: the backups, from soft to hard. `chosen` is the one in use.
    """

    def __init__(
        self, corridor: Corridor, ensemble: Ensemble, inflation: float, rng: np.random.Generator
    ) -> None:
        self._corridor, self._ensemble, self._inflation = corridor, ensemble, inflation
        task = self._task = corridor.task
        half = rng.standard_normal((task.horizon, task.state_dim, ensemble.pairs))
        noise = np.concatenate([np.zeros_like(half[:, :, :1]), half, -half], axis=2)
        self._noise = (inflation * ensemble.noise_std * noise)[
            : len(noise) * ensemble.noise_std.any()
        ]
        self._bounds = np.array(task.state_limits.widened())[:, corridor.bounded]
        self.courses: list[Course] = []
        self.chosen = self._made_at = 0

    def look(self, step: int, energy: float) -> None:
        """Move the rigs and the corridor to where the ensemble now is."""
        corridor, self._energy = self._corridor, energy
        self._theta, self._points = self._ensemble.members(self._inflation)
        corridor.theta, corridor.point = self._theta[:, 0].copy(), self._points[:, 0].copy()
        corridor.step = step

    def make(self) -> None:
        """Choose the least effort that keeps every rig inside, or else the course that is best."""
        corridor = self._corridor
        rest = corridor.resting(self._task.horizon - corridor.step)
        options: list[tuple[tuple[float, float], int, list[Course]]] = []
        self._made_at, margins = corridor.step, corridor.margins.copy()
        course = rest
        for clearance in CLEARANCES:
            corridor.margins[:] = clearance * corridor.room
            found = corridor.nearest(rest.inputs, self._energy, course)[0]
            if options and np.array_equal(found.inputs, course.inputs):
                continue
            course = found if np.isfinite(found.points).all() else rest
            self.courses = corridor.stiffened(course, _STIFFNESSES)
            paths = [self.path(None, index) for index in range(len(_STIFFNESSES))]
            scores = [(self.breaches(path).sum(), self._nearness(path)) for path in paths]
            options.append((min(scores), scores.index(min(scores)), self.courses))
        corridor.margins[:] = margins
        _, self.chosen, self.courses = min(options, key=lambda option: option[0])
        self.note_margins(self.path(None, self.chosen))

    def input(self) -> Array:
        """The chosen backup's own input now, before the inputs' limits."""
        inputs, points, gains = self.courses[self.chosen].after(self._corridor.step - self._made_at)
        return np.asarray(inputs[0] + gains[0] @ (self._points[:, 0] - points[0]))

    def path(self, first: Array | None, backup: int, rigs: Array | slice = slice(None)) -> Array:
        """Of `rigs`, which begin with 0, under the `first` inputs (du × 1 or rigs) and a backup."""
        step, points = self._corridor.step, self._points[:, rigs]
        given = np.zeros((0, 0)) if first is None else first + np.zeros(points.shape[1])
        course, noise = (
            self.courses[backup].after(step - self._made_at),
            self._noise[step:, :, rigs],
        )
        where = points, self._theta[:, rigs], step, self._energy
        return tracked(self._task, course, *where, given, noise)

    def breaches(self, path: Array) -> Array:
        """How far each rig is outside each state's bounds, in rooms summed over the steps."""
        return np.asarray(
            _breaches(path, self._corridor.bounded, self._bounds, self._corridor.room)
        )

    def beyond(self, path: Array) -> Array:
        """How far each rig gets past each low, then each high, in rooms. Inside is below 0."""
        own, room = path[:, self._corridor.bounded], self._corridor.room[:, None]
        low, high = self._bounds[:, :, None]
        with np.errstate(invalid="ignore"):
            gaps = np.vstack([(low - own.min(axis=0)) / room, (own.max(axis=0) - high) / room])
        return np.where(np.isnan(gaps), _LOST, gaps.clip(-_LOST, _LOST))

    def note_margins(self, path: Array) -> None:
        """Tell planners how much further than the mean the rigs go, and what more they spend."""
        corridor, task, gaps = self._corridor, self._task, self.beyond(path)
        shares = (gaps.max(axis=1) - gaps[:, 0]).clip(0, max(CLEARANCES)).reshape(2, 1, -1)
        corridor.margins[:] = shares * corridor.room
        if task.power is not None:
            inputs = path[:, task.state_dim :][:, : task.input_dim] - task.limits.rest[:, None]
            spent = np.einsum("tik,tik->k", inputs, inputs)
            corridor.reserve = float(spent.max() - spent[0])

    def _nearness(self, path: Array) -> float:
        return round(float(self.beyond(path).max()), 2)


@kernel
def _breaches(path: Array, bounded: Array, bounds: Array, room: Array) -> Array:
    total = np.zeros((len(bounded), path.shape[2]))
    for t in range(len(path)):
        for i in range(len(bounded)):
            for k in range(path.shape[2]):
                value = path[t, bounded[i], k]
                out = max(bounds[0, i] - value, value - bounds[1, i], 0.0) / room[i]
                total[i, k] += min(out, _LOST) if abs(value) < np.inf else _LOST
    return total
