"""Where an episode stands under one model, and what a plan for the rest of it would teach."""

from __future__ import annotations

import numpy as np

from agents.planning.dead_time import DeadTime
from agents.planning.lanes import Columns, Course, Setting, follow
from agents.planning.lanes_adjoint import pull_back
from agents.planning.objectives.model_scales import ModelScales
from gym_taskexp.checks import Array, InputError
from gym_taskexp.compile import raise_pending
from gym_taskexp.models.scales import first_states
from gym_taskexp.task import Model, Task
from gym_taskexp.trajectory import Trajectory

# How far a lane moves its value, in that value's unit. Slopes are differences of such differences.
_MOVE = 1e-4
_NUISANCE_RIDGE = 1e-9
_MOST_NUMBERS = 40_000_000


def _check_size(task: Task, columns: int) -> None:
    compiled, variables = task.dynamics.compiled, task.state_dim + task.input_dim
    wide = (1 + variables) * (compiled.parameter_rows + compiled.work_rows)
    numbers = columns * (wide + task.horizon * (variables + task.output_dim))
    if numbers > _MOST_NUMBERS:
        raise InputError(
            f"planning this task takes {numbers:,} numbers, of at most {_MOST_NUMBERS:,}: "
            "shorten the horizon, or hold some parameters at their guesses"
        )


class Forecast:
    """Information is about the weights of `directions` in θ (size × q), less what goes on the
    run's own parameters and first state. With no directions, this is only a filter.
    """

    def __init__(
        self, task: Task, model: Model, sizes: ModelScales, directions: Array, offsets: Array
    ) -> None:
        self._task, self._sizes, self._wanted = task, sizes, directions.shape[1]
        dynamics, dx, dy = task.dynamics, task.state_dim, task.output_dim
        noise = model.noise_var + (dynamics.is_state_measured and not self._wanted)
        is_read = dynamics.is_state_measured and bool(noise.all())
        is_loose = dynamics.start_std is None or is_read
        self._start_var = noise if is_loose else dynamics.start_moments[1]
        self._lay_lanes(model, directions, is_loose and not is_read)
        lanes, blur, du = self._theta.shape[1], offsets.shape[1], task.input_dim
        _check_size(task, lanes * blur)
        self.dead_time = DeadTime(task, self._theta)
        self._compiled = dynamics.compiled.without_dead_time()
        is_certain = is_read or not (noise.any() or self._start_var.any())
        blurred = np.tile(self._theta, blur)
        self._ahead = self._columns(np.hstack([blurred, blurred[:, [0] * dx * (not is_certain)]]))
        self._back = self._columns(np.tile(blurred, 1 + dx + du))
        shifts = 1e-4 * sizes.signals.states + 1e-6 * np.abs(dynamics.start_moments[0])
        # Wide enough to step over the ripple between offsets.
        shifts = np.append(
            np.maximum(shifts, 0.05 * np.ptp(offsets, axis=1)), 1e-5 * sizes.signals.inputs
        )
        sensor_var = np.maximum(model.sensor_var, sizes.sensor_floor)
        scratch = np.zeros((3, dx + du, max(dx + du, lanes)))
        self._setting = Setting(
            offsets, noise, sensor_var, dynamics.periods, shifts, task.limits.high, scratch
        )
        steps, self._unread = task.horizon, np.zeros(0)
        shapes = (
            (steps + 1, dx, lanes),
            (2, dx, dx),
            (steps, dy, blur, lanes - 1),
            (steps, dy, 2 * dx + 1),
        )
        self._acting: Array = np.zeros((0, du, 1))
        self._course = Course(*(np.zeros(shape) for shape in shapes))

    @property
    def state(self) -> Array:
        """The filter's estimate."""
        return self._course.states[0, :, 0]

    def numbers_for(self, steps: int) -> int:
        """About how many numbers it takes to value one plan."""
        lanes, steps = self._theta.shape[1], steps + self.dead_time.longest
        return int(4 * self._theta.size + steps * (self._task.input_dim * lanes + len(self.state)))

    def path_of(self, plan: Array) -> Array:
        """The mean states (steps + 1 × dx) from here on."""
        if not np.array_equal(self.dead_time.each_acting(plan)[0], self._acting):
            self.information(plan)
        return self._course.states[: len(self._acting) + 1, :, 0]

    def see(self, outputs: Array | None, played: Array) -> None:
        """Take in the reading after the inputs `played`. None stands for the expected first one."""
        (states, covariances, *_), is_first = self._course, not len(played)
        if is_first:
            self._begin(outputs)
        last = self._task.limits.rest[None] if is_first else played[-1:]
        acting = self.dead_time.each_acting(last[:, :, None])[:, :1].copy()
        self.dead_time.remember(played)
        (found,) = self._followed(
            acting, self._unread if outputs is None else outputs, not is_first
        )
        self._acting = self._acting[:0]
        # Where the model has no value the filter holds still, as it does in a fit.
        if np.isfinite(found.sum() + states[1].sum() + covariances.sum()):
            self._seen, states[0], covariances[0] = found, states[1], covariances[1]
        elif outputs is not None and self._task.dynamics.reads_state:
            states[0] = np.where(np.isnan(outputs), self.state, outputs)[:, None]

    def information(self, plans: Array) -> Array:
        """Of the whole episode (n × q × q), with each plan as its rest. NaN if that diverges."""
        found = self._followed(self.dead_time.each_acting(plans), self._unread, True)
        self._steps, count = len(plans), self._wanted
        if len(self._precision):  # the Schur complement: what the nuisances cannot explain
            cross, own = found[:, count:, :count], found[:, count:, count:]
            own = np.where(np.isfinite(own), own, 0.0) * self._stiffening + self._precision
            self._explained = np.linalg.solve(own, cross)
            found = found[:, :count, :count] - cross.swapaxes(1, 2) @ self._explained
        return np.asarray(found * self._per_move)

    def slope(self, weights: Array, pushes: Array | None = None) -> Array:
        """Of tr(weights · information) + Σ pushes · next states, in the last plan valued."""
        task, steps, lanes = self._task, len(self._acting), self._theta.shape[1]
        whitened, dx = self._course.whitened[:steps], task.state_dim
        weights = (weights + weights.T) * self._per_move / whitened.shape[2]
        if len(self._precision):
            kept = np.vstack([np.eye(self._wanted), -self._explained[-1]])
            weights = kept @ weights @ kept.T
        pulls = whitened.reshape(whitened[..., :1].size, -1) @ weights if lanes > 1 else whitened
        pushes = np.zeros((0, dx)) if pushes is None else np.ascontiguousarray(pushes)
        slopes = np.empty((steps, dx + task.input_dim, lanes))
        given = self._acting, pulls.reshape(whitened.shape), pushes, slopes
        pull_back(self._back, self._setting, self._course, *given)
        raise_pending()
        return self.dead_time.planned_slope(slopes[:, dx:], self._steps)

    def _lay_lanes(self, model: Model, directions: Array, moves_start: bool) -> None:
        dynamics, units, dx = self._task.dynamics, self._sizes.parameters, self._task.state_dim
        own = np.flatnonzero(dynamics.per_run & bool(self._wanted))
        starts = np.diag(100 * _MOVE * self._sizes.signals.states)
        starts = starts[:, : dx * (moves_start and bool(self._wanted))]
        moves = np.hstack([directions, np.arange(dynamics.size)[:, None] == own])
        per_move = np.abs(moves / units[:, None]).max(axis=0) / _MOVE
        moves, self._per_move = moves / per_move, np.outer(*[per_move[: self._wanted]] * 2)
        # No lane may cross a bound, where the equations may have no value.
        margin = np.abs(moves).max(axis=1, initial=0.0)
        theta = model.parameters.ravel().clip(dynamics.low + margin, dynamics.high - margin)
        self._theta = theta[:, None] + np.pad(moves, ((0, 0), (1, starts.shape[1])))
        self._start_moves = np.pad(starts, ((0, 0), (1 + moves.shape[1], 0)))
        precision = dynamics.belief.precision.ravel()[own] / per_move[self._wanted :] ** 2
        self._precision = np.diag(np.pad(precision, (0, starts.shape[1])) + 1e-300)
        self._stiffening = 1 + _NUISANCE_RIDGE * np.eye(len(self._precision))

    def _begin(self, outputs: Array | None) -> None:
        dynamics = self._task.dynamics
        start = dynamics.start_moments[0][:, None]
        if outputs is not None and (dynamics.start_std is None or dynamics.is_state_measured):
            run = Trajectory(outputs[None], np.zeros((0, self._task.input_dim)))
            start = first_states(dynamics, self._theta[:, 0], [run], self._sizes.signals)
        self._course.states[0] = start + self._start_moves
        self._course.covariances[0] = np.diag(self._start_var)
        self._seen = np.zeros((self._theta.shape[1] - 1,) * 2)

    def _followed(self, acting: Array, readings: Array, moves: bool) -> Array:
        """The information in every lane, so far and along each of `acting`."""
        found, self._acting = self._seen[None].repeat(len(acting), axis=0), acting[-1]
        follow(self._ahead, self._setting, self._course, acting, readings, moves, found)
        raise_pending()
        return found

    def _columns(self, theta: Array) -> Columns:
        compiled, count = self._compiled, theta.shape[1]
        points, work = (
            np.zeros((compiled.layout.rows, count)),
            np.zeros((compiled.work_rows, count)),
        )
        return Columns(compiled.handle, points, np.ascontiguousarray(theta), work)
