"""The inputs that keep a problem's limits on one model, and the projection onto them.

    minimise     Σ ‖u[t] − reference[t]‖²
    subject to   x[t + 1] = f(x[t], u[t], θ, d[t]),   low + margin ≤ q[t] ≤ high − margin,
                 the inputs' bounds, their `max_change`, and the energy

q[t] are the limited quantities that input t decides (see `gym_taskexp.constraints`). The model is
linearised along a guess, `admm` solves that problem, and the result is simulated on the model
itself. While it still violates a bound, it becomes the next guess.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gym_taskexp.budget import InputLimits
from gym_taskexp.checks import Array, InputError
from gym_taskexp.models.scales import Scales
from gym_taskexp.problem import ControlProblem
from gym_taskexp.trajopt import admm
from gym_taskexp.trajopt.half_widths import half_widths
from gym_taskexp.trajopt.linear_model import (
    DifferenceSteps,
    LinearModel,
    linearise,
    rate_limited_inputs,
    split_stages,
    stages_of,
)
from gym_taskexp.trajopt.playback import play_back
from gym_taskexp.trajopt.tracking import NominalTrajectory, track

# Violations are in half-widths of the bounds. One up to this size still counts as feasible.
VIOLATION_TOLERANCE = 0.02
DIVERGED = 1e6  # the violation of a rig that has diverged

_QUANTITY_WEIGHT = 16.0  # of a half-width in ADMM's penalty, where an input's usual size has 1
_LINEARISATIONS = 3
_MOST_NUMBERS = 40_000_000
_MOST_RIGS = 256  # that anyone tracks at once


class CheckedTrajectory(NamedTuple):
    """A trajectory that the model can follow, and its worst violation of the tightened bounds."""

    trajectory: NominalTrajectory
    violation: float


class FeasibleSet:
    """The limits from one step of an episode on. Its user keeps the first six up to date.

    theta: the model's parameters, flat.
    point, step: where the rig is. The point's u is the input applied last.
    schedule: the table of the whole episode, with H + 1 rows.
    margins: how far to stay from each quantity's low and high, 2 × H × quantities.
    energy_reserve: energy that plans should leave for feedback.
    half_widths: of the quantities' bounds.
    limit_table, input_sizes: the inputs' limits as the problem has them, and their usual sizes.
    """

    def __init__(self, problem: ControlProblem, theta: Array, scales: Scales) -> None:
        _check_size(problem)
        dynamics = problem.dynamics
        start = dynamics.start_moments[0]
        self.problem = problem
        self.theta = theta.ravel()
        self.point = dynamics.points(dynamics.full_states(start), problem.limits.rest)
        self.step = 0
        self.schedule = dynamics.schedule_along(problem.course, 0, problem.horizon + 1)
        self._limits = problem.constraint_rows.limits
        self.margins = np.zeros((2, problem.horizon, len(self._limits.low)))
        self.energy_reserve = 0.0

        self.restrict_inputs(np.full(problem.input_dim, np.inf))
        self.half_widths = half_widths(problem, self.theta, scales.states, self.input_sizes)
        self._difference_steps = DifferenceSteps(
            states=1e-3 * scales.states + 1e-7 * np.abs(start), inputs=1e-4 * self.input_sizes
        )

    @property
    def state(self) -> Array:
        """A view of x in `point`."""
        return self.point[self.problem.dynamics.layout.state]

    @property
    def last_input(self) -> Array:
        """A view of u in `point`."""
        return self.point[self.problem.dynamics.layout.input]

    def restrict_inputs(self, reach: Array) -> None:
        """Keep each input within `reach` of rest, as well as within its bounds."""
        problem = self.problem
        low, high, rest = problem.limits
        low = np.maximum(low, rest - reach)
        high = np.minimum(high, rest + reach)
        self.limit_table = np.array([low, high, rest, problem.changes])
        affordable_size = math.sqrt((problem.power or math.inf) / problem.input_dim)
        self.input_sizes = np.minimum((high - low) / 2, affordable_size)

    def at_rest(self, steps: int) -> NominalTrajectory:
        """A first guess, in which nothing moves. The model need not be able to follow it."""
        return NominalTrajectory(
            inputs=np.tile(self.problem.limits.rest, (steps, 1)),
            points=np.tile(self.point, (steps, 1)),
            gains=np.zeros((steps, self.problem.input_dim, len(self.point))),
        )

    def simulate(self, nominal: NominalTrajectory, energy: float) -> CheckedTrajectory:
        """What the model does when it tracks `nominal`, within the inputs' limits."""
        path, quantities = track(
            self.problem,
            nominal,
            self.point[:, None],
            self.theta,
            limit_table=self.limit_table,
            schedule=self.schedule[self.step :],
            step=self.step,
            energy=energy,
        )
        inputs = path[:, self.problem.dynamics.layout.input, 0].copy()
        points = np.vstack([self.point, path[:-1, :, 0]])
        violation = float(self._worst_violations(quantities)[0])
        return CheckedTrajectory(NominalTrajectory(inputs, points, nominal.gains), violation)

    def point_with(self, action: Array) -> Array:
        """The rig's point at this step (rows × 1), if it is given `action`."""
        layout = self.problem.dynamics.layout
        point = layout.points(self.point[layout.full_state], action, self.schedule[self.step])
        return point[:, None]

    def quantities(self, plans: Array) -> Array:
        """q (steps × quantities × n) under `plans` (steps × du × n), played without feedback."""
        start = self.point[self.problem.dynamics.layout.full_state, None]
        starts = start.repeat(plans.shape[2], axis=1)
        return play_back(self.problem, starts, self.theta, plans, self.schedule[self.step :])[1:]

    def violations(self, plans: Array) -> Array:
        """The worst violation of each of those plans."""
        if not self.problem.has_constraints:
            return np.zeros(plans.shape[2])
        return self._worst_violations(self.quantities(plans))

    def constraint_values(self, quantities: Array) -> Array:
        """How far each rig's q (steps × quantities × n) gets past each low, then past each high.

        They are in half-widths, from the bounds without margins. Inside is below 0.
        """
        low, high = np.array(self._limits.widened())[:, :, None]
        with np.errstate(invalid="ignore"):
            below = (low - quantities.min(axis=0)) / self.half_widths[:, None]
            above = (quantities.max(axis=0) - high) / self.half_widths[:, None]
        values = np.vstack([below, above])
        return np.where(np.isnan(values), DIVERGED, values.clip(-DIVERGED, DIVERGED))

    def project(
        self, reference: Array, energy: float, guess: NominalTrajectory
    ) -> CheckedTrajectory:
        """The feasible trajectory whose inputs are nearest to `reference` (steps × du)."""
        projection = self._projection(reference, energy, guess)
        duals = np.zeros(projection.low.shape)
        best = CheckedTrajectory(guess, np.inf)
        for _ in range(_LINEARISATIONS):
            model, stages = self._linearised(guess)
            stages, gains = admm.solve(model, projection, stages, duals)
            points, inputs = split_stages(stages, self.problem.input_dim)
            linear = NominalTrajectory(inputs, points, gains)
            solution = self.simulate(linear, energy)
            if solution.violation <= best.violation:
                best = solution
            if solution.violation <= VIOLATION_TOLERANCE or not np.isfinite(stages).all():
                break
            guess = solution.trajectory if solution.violation < 1 else linear
        return best

    def with_feedback(
        self, nominal: NominalTrajectory, quantity_weights: tuple[float, ...]
    ) -> list[NominalTrajectory]:
        """`nominal` with LQR gains that hold the quantities to it, for each weight on those."""
        model, _ = self._linearised(nominal)
        trajectories = []
        for quantity_weight in quantity_weights:
            gains = admm.feedback_gains(model, self._weights(self.input_sizes, quantity_weight))
            trajectories.append(nominal._replace(gains=np.nan_to_num(gains, posinf=0, neginf=0)))
        return trajectories

    def _projection(
        self, reference: Array, energy: float, guess: NominalTrajectory
    ) -> admm.Projection:
        steps = len(reference)
        input_low, input_high, rest, changes = self.limit_table
        changes = changes[rate_limited_inputs(self.problem)]
        quantity_low, quantity_high = self._tightened_bounds(steps)
        # The energy's projection needs one weight for all inputs, and so one size.
        size = math.sqrt(np.mean(self.input_sizes**2))
        distance = math.sqrt(np.mean((reference - guess.inputs) ** 2))
        return admm.Projection(
            reference=np.array(reference, float, order="C"),
            input_limits=InputLimits(input_low, input_high, rest),
            energy=float(energy),
            low=np.hstack([np.tile(np.append(input_low, -changes), (steps, 1)), quantity_low]),
            high=np.hstack([np.tile(np.append(input_high, changes), (steps, 1)), quantity_high]),
            weights=self._weights(np.full(len(rest), size), _QUANTITY_WEIGHT),
            penalty=1 + distance / size,
        )

    def _linearised(self, nominal: NominalTrajectory) -> tuple[LinearModel, Array]:
        """The linear model along `nominal` from where the rig is, and the stages along it."""
        points = np.vstack([self.point, nominal.points[1:]])
        stages = stages_of(points, nominal.inputs)
        schedule = self.schedule[self.step : self.step + len(stages) + 1]
        return linearise(self.problem, self.theta, stages, schedule, self._difference_steps), stages

    def _weights(self, input_sizes: Array, quantity_weight: float) -> Array:
        """One for each constrained value: the inverse square of its usual size."""
        changes = np.minimum(self.problem.changes, 2 * input_sizes)
        changes = changes[rate_limited_inputs(self.problem)]
        return np.concatenate(
            [input_sizes**-2, changes**-2, quantity_weight * self.half_widths**-2]
        )

    def _tightened_bounds(self, steps: int) -> tuple[Array, Array]:
        """The bounds less the margins. Where those overlap, the point between them."""
        margins = self.margins[:, self.step : self.step + steps]
        low = self._limits.low + margins[0]
        high = self._limits.high - margins[1]
        overlap = np.maximum(low - high, 0.0) / 2
        return low - overlap, high + overlap

    def _worst_violations(self, quantities: Array) -> Array:
        low, high = self._tightened_bounds(len(quantities))
        with np.errstate(invalid="ignore"):
            excess = np.fmax(low[:, :, None] - quantities, quantities - high[:, :, None])
            worst = (excess / self.half_widths[:, None]).max(axis=(0, 1), initial=0.0)
        return np.where(np.isnan(worst), np.inf, worst)


def _check_size(problem: ControlProblem) -> None:
    model = problem.dynamics.compiled
    stage_size = model.layout.rows + problem.input_dim + 1
    to_linearise = stage_size * (2 * stage_size + problem.constraint_rows.work_rows)
    to_track = _MOST_RIGS * max(model.layout.rows, len(problem.constraint_rows.quantity_names))
    numbers = problem.horizon * max(to_linearise, to_track)
    if numbers > _MOST_NUMBERS:
        raise InputError(
            f"keeping this task's limits takes {numbers:,} numbers, of at most {_MOST_NUMBERS:,}: "
            "shorten the horizon or the dead time"
        )
