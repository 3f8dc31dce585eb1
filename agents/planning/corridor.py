"""The plans that keep a task's limits on one model, and the nearest of them to any other."""

from __future__ import annotations

import math

import numpy as np

from agents.planning.projection import factorised, nearest
from agents.planning.tracking import Course, tracked
from gym_taskexp.checks import Array, InputError
from gym_taskexp.models.rollout import replay
from gym_taskexp.models.scales import Scales
from gym_taskexp.task import Task

# The weights of a state's room and of an input's change, beside that of an input's size.
_STIFFNESS, _SMOOTHNESS = 16.0, 1.0
_ITERATIONS, _TOLERANCE = 60, 0.02
_PASSES = 3
_MOST_NUMBERS = 40_000_000
# A plan counts as inside if no state is out by more than this share of its room.
SLACK = 0.02
LOST = 1e6  # rooms, for a rig that has diverged


class Corridor:
    """Whoever watches the rig keeps the following up to date.

    theta, point, step: the model (flat), and where the rig is: see `tracking`.
    margins: how far plans must stay from each bounded state's low and high, 2 × H × states.
    limits: the inputs', as in `Task.limit_table`.
    reserve: energy that plans must leave for feedback.
    """

    def __init__(self, task: Task, theta: Array, scales: Scales) -> None:
        dynamics, rest = task.dynamics, task.limits.rest
        self.task, self.theta, self.step, self.reserve = task, theta.ravel(), 0, 0.0
        start, compiled = dynamics.start_moments[0], dynamics.compiled
        _check_size(task)
        self.point = compiled.layout.points(dynamics.full_states(start[:, None]), rest[:, None])[
            :, 0
        ]
        self.bounded = task.state_limits.bounded
        self.bounds = np.array(task.state_limits)[:, self.bounded]
        self.margins = np.zeros((2, task.horizon, len(self.bounded)))
        width, gap = np.ptp(self.bounds, axis=0), np.abs(self.bounds - start[self.bounded]).min(0)
        one_sided = np.maximum(gap, scales.states[self.bounded])
        self.room = np.where(width < np.inf, width / 2, one_sided)
        self.hold_within(np.full(len(rest), np.inf))
        self._smoothed = np.flatnonzero(np.isfinite(task.changes))
        inputs = np.resize(self.sizes, compiled.layout.rows - task.state_dim + task.input_dim)
        self._shifts = np.append(1e-3 * scales.states + 1e-7 * np.abs(start), 1e-4 * inputs)

    def hold_within(self, reach: Array) -> None:
        """Keep each input this near to rest. `sizes` are the inputs' usual ones."""
        task, (low, high, rest) = self.task, self.task.limits
        low, high = np.maximum(low, rest - reach), np.minimum(high, rest + reach)
        self.limits = np.array([low, high, rest, task.changes])
        self.sizes = np.minimum((high - low) / 2, math.sqrt((task.power or math.inf) / len(rest)))

    def resting(self, steps: int) -> Course:
        """A course to begin a search from. It need not be one that the model can follow."""
        inputs = np.tile(self.task.limits.rest, (steps, 1))
        gains = np.zeros((steps, inputs.shape[1], len(self.point)))
        return Course(inputs, np.tile(self.point, (steps, 1)), gains)

    def followed(self, course: Course, energy: float) -> tuple[Course, float]:
        """What the model makes of `course`, and by what share of its room it is out at worst."""
        where = self.point[:, None], self.theta[:, None], self.step
        path, dx = (
            tracked(self.task, self.limits, course, *where, energy)[:, :, 0],
            self.task.state_dim,
        )
        inputs, points = path[:, dx : dx + self.task.input_dim], np.vstack([self.point, path[:-1]])
        return Course(inputs, points, course.gains), float(self._overshoots(path[:, :, None])[0])

    def overshoots(self, plans: Array) -> Array:
        """As `followed`, for each of `plans` (steps × du × n), without feedback."""
        task, dx = self.task, self.task.state_dim
        if not len(self.bounded):
            return np.zeros(plans.shape[2])
        start = np.delete(self.point, slice(dx, dx + task.input_dim))
        starts = start[:, None].repeat(plans.shape[2], axis=1)
        return self._overshoots(replay(task.dynamics, self.theta, starts, plans)[0][1:])

    def beyond(self, path: Array) -> Array:
        """How far each rig gets past each low, then each high, in rooms. Inside is below 0."""
        own, room = path[:, self.bounded], self.room[:, None]
        low, high = np.array(self.task.state_limits.widened())[:, self.bounded, None]
        with np.errstate(invalid="ignore"):
            gaps = np.vstack([(low - own.min(axis=0)) / room, (own.max(axis=0) - high) / room])
        return np.where(np.isnan(gaps), LOST, gaps.clip(-LOST, LOST))

    def nearest(self, wish: Array, energy: float, near: Course) -> tuple[Course, float]:
        """The course nearest to the inputs `wish` (steps × du), with its overshoot.

        The model is linearised along `near`, and then along the result for as long as that is out.
        """
        task, (low, high) = self.task, self._limited(len(wish))
        size = math.sqrt(np.mean(self.sizes**2))
        weights = self._weights(np.full(task.input_dim, size), _STIFFNESS)
        firmness = 1 + math.sqrt(np.mean((wish - near.inputs) ** 2)) / size
        limits = wish.copy(), firmness, self.limits, energy, low, high
        duals, best = np.zeros(low.shape), None
        for _ in range(_PASSES):
            moves, shown, path = self._linearised(near)
            factors, kept = factorised(moves, shown, weights), (shown @ path[:-1, :, None])[:, :, 0]
            state = kept.clip(low, high), duals, path
            nearest(moves, shown, factors, weights, *limits, *state, _ITERATIONS, _TOLERANCE)
            rows = len(self.point)
            linear = Course(path[:-1, rows:-1], path[:-1, :rows], factors.gains)
            found = self.followed(linear, energy)
            best = found if best is None or found[1] <= best[1] else best
            if found[1] <= SLACK or not np.isfinite(path).all():
                break
            near = found[0] if found[1] < 1 else linear
        assert best is not None
        return best

    def stiffened(self, course: Course, stiffnesses: tuple[float, ...]) -> list[Course]:
        """`course` with feedback that holds the bounded states to it, softly or hard."""
        moves, shown, _ = self._linearised(course)
        each = (factorised(moves, shown, self._weights(self.sizes, s)).gains for s in stiffnesses)
        return [course._replace(gains=np.nan_to_num(gains, posinf=0, neginf=0)) for gains in each]

    def _weights(self, sizes: Array, stiffness: float) -> Array:
        changes = np.minimum(self.task.changes, 2 * sizes)[self._smoothed]
        return np.concatenate([sizes**-2, _SMOOTHNESS * changes**-2, stiffness * self.room**-2])

    def _narrowed(self, steps: int) -> tuple[Array, Array]:
        """The bounds less the margins. Where those overlap, the point between them."""
        margins = self.margins[:, self.step : self.step + steps]
        low, high = self.bounds[0] + margins[0], self.bounds[1] - margins[1]
        overlap = np.maximum(low - high, 0.0) / 2
        return low - overlap, high + overlap

    def _limited(self, steps: int) -> tuple[Array, Array]:
        changes = self.task.changes[self._smoothed]
        ends = np.append(self.limits[0], -changes), np.append(self.limits[1], changes)
        low, high = (
            np.hstack([np.tile(end, (steps, 1)), states])
            for end, states in zip(ends, self._narrowed(steps), strict=True)
        )
        return low, high

    def _overshoots(self, states: Array) -> Array:
        low, high = (side[:, :, None] for side in self._narrowed(len(states)))
        own = states[:, self.bounded]
        with np.errstate(invalid="ignore"):
            worst = (np.fmax(low - own, own - high) / self.room[:, None]).max((0, 1), initial=0.0)
        return np.where(np.isnan(worst), np.inf, worst)

    def _linearised(self, course: Course) -> tuple[Array, Array, Array]:
        """`moves` and `shown` along `course`, as `projection` has them, and the course's path."""
        task, steps, rows = self.task, len(course.inputs), len(self.point)
        dx, du = task.state_dim, task.input_dim
        path = np.ones((steps + 1, rows + du + 1))
        path[:-1, :rows], path[:-1, rows:-1] = course.points, course.inputs
        path[0, :rows] = self.point
        moves = np.zeros((steps, rows, rows + du + 1))
        moves[:, dx : dx + du, rows:-1] = np.eye(du)
        if len(self.bounded):
            full = np.r_[:dx, dx + du : rows]
            varied = np.r_[full, rows : rows + du]
            shifts, at = self._shifts[varied], path[:-1, varied].T
            moved = at[:, :, None] + shifts[:, None, None] * np.eye(len(at), len(at) + 1)[:, None]
            moved = moved.reshape(len(at), -1)
            with np.errstate(all="ignore"):
                after = task.dynamics.step(moved[:-du], moved[-du:], self.theta)
                after = after.reshape(len(full), steps, -1).swapaxes(0, 1)
                slopes = (after[:, :, :-1] - after[:, :, -1:]) / shifts
            # Where the model has no value, the state is taken to stay where the course has it.
            slopes = np.where(np.abs(slopes) < 1e100, slopes, 0.0)
            centre = np.where(np.abs(after[:, :, -1]) < 1e100, after[:, :, -1], at[:-du].T)
            moves[:, full[:, None], varied] = slopes
            moves[:, full, -1] = centre - (slopes @ at.T[:, :, None])[:, :, 0]
        inputs = moves[:, dx : dx + du]
        changes = (inputs - np.eye(du, rows + du + 1, dx))[:, self._smoothed]
        shown = np.concatenate([inputs, changes, moves[:, self.bounded]], axis=1)
        return moves, np.ascontiguousarray(shown), path


def _check_size(task: Task) -> None:
    compiled = task.dynamics.compiled
    width = compiled.layout.rows + task.input_dim + 1
    numbers = task.horizon * max(
        width * (2 * width + compiled.work_rows), 256 * compiled.layout.rows
    )
    if numbers > _MOST_NUMBERS:
        raise InputError(
            f"keeping this task's limits takes {numbers:,} numbers, of at most {_MOST_NUMBERS:,}: "
            "shorten the horizon or the dead time"
        )
