"""Ways to finish an episode safely: a trajectory clear of the bounds, and feedback along it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, ndtri

from agents.safety.sigma_points import Rigs, SigmaPoints, mirrored
from gym_taskexp.checks import Array
from gym_taskexp.compile import kernel
from gym_taskexp.trajopt.feasible_set import DIVERGED, FeasibleSet
from gym_taskexp.trajopt.tracking import NominalTrajectory, Tracked, track

# Soft feedback spends little energy and needs little of the model. Hard feedback stops sooner.
_QUANTITY_WEIGHTS = (0.0, 0.25, 2.0, 16.0, 128.0, 8192.0)
CLEARANCES = (0.1, 0.5, 0.95)  # how far a backup stays from the bounds, in half-widths
_RENEWALS = 10  # of the backups' trajectory in an episode, at most
_WORST_RIGS = 3  # on which other backups are tried first
# The sigma points are too few to tell a small chance, so an alarm is checked on random rigs.
_CHECK_BATCHES = 4
_CHECK_BATCH_SIZE = 255
_SIGNIFICANCE = 0.01

ALL = slice(None)


class _Candidate(NamedTuple):
    """The best backup of a family. A lower score, (violation, nearness to a bound), is better."""

    score: tuple[float, float]
    chosen: int
    clearance: float
    family: list[NominalTrajectory]


class Backups:
    """Tries an input, and then a backup to the episode's end, on each sigma point.

    family: one trajectory with each feedback, from soft to hard.
    chosen: the index of the backup in use.
    """

    def __init__(
        self,
        feasible_set: FeasibleSet,
        sigma_points: SigmaPoints,
        inflation: float,
        rng: np.random.Generator,
    ) -> None:
        task = self._task = feasible_set.problem
        self._feasible_set = feasible_set
        self._sigma_points = sigma_points
        self._inflation = inflation
        self._rng = rng
        self._unit_noise = _stratified_noise(rng, task.horizon, task.state_dim, sigma_points.pairs)
        self._noise_std = np.full(task.state_dim, np.nan)
        self._bounds = np.array(task.constraint_rows.limits.widened())
        self._renewed_at = 0
        self._is_risk_confirmed = False
        self.family: list[NominalTrajectory] = []
        self.chosen = 0

    def move_to(self, step: int, energy: float) -> None:
        """Put the rigs, and the feasible set, where the filter now has them."""
        self._energy = energy
        self._rigs = self._sigma_points.rigs(self._inflation)
        self._feasible_set.theta = self._rigs.theta[:, 0].copy()
        self._feasible_set.point = self._rigs.points[:, 0].copy()
        self._feasible_set.step = step
        if not np.array_equal(self._noise_std, self._sigma_points.noise_std):
            self._noise_std = self._sigma_points.noise_std
            self._noise = self._inflation * self._scaled(self._unit_noise)

    def design(self) -> None:
        """Choose the trajectory and the feedback that keep the rigs furthest inside."""
        candidates: list[_Candidate] = []
        for clearance in CLEARANCES:
            self.family = self._new_family(clearance)
            inputs = self.family[0].inputs
            if candidates and np.array_equal(inputs, candidates[-1].family[0].inputs):
                continue
            scores = [self._score(self.simulate(index)) for index in range(len(self.family))]
            best = min(scores)
            candidates.append(_Candidate(best, scores.index(best), clearance, self.family))
        winner = min(candidates, key=lambda each: each.score)
        self.chosen = winner.chosen
        self._clearance = winner.clearance
        self.family = winner.family
        self.set_margins(self.simulate(self.chosen))

    def improve(self) -> Array:
        """Change to the backup that violates the bounds least, and return its `violations`.

        Now and then a new trajectory competes, from where the rig is and what it has shown.
        """
        least = self.violations(self.simulate(self.chosen))
        if not least.any():
            return least
        step = self._feasible_set.step
        family_size = len(self.family)
        if step >= self._renewed_at + self._task.horizon / _RENEWALS:
            self.family = self.family + self._new_family(self._clearance)
            self._renewed_at = step

        worst_rigs = np.unique([0, *np.argsort(least.sum(axis=0))[-_WORST_RIGS:]])
        totals = [
            self.violations(self.simulate(index, rigs=worst_rigs)).sum()
            for index in range(len(self.family))
        ]
        best = int(np.argmin(totals))
        if totals[best] < totals[self.chosen]:
            on_all_rigs = self.violations(self.simulate(best))
            if on_all_rigs.sum() < least.sum():
                self.chosen = best
                least = on_all_rigs

        is_new, self.chosen = divmod(self.chosen, family_size)
        self.family = self.family[family_size:] if is_new else self.family[:family_size]
        return least

    def input(self) -> Array:
        """The chosen backup's own input now."""
        first_step = self._from_now(self.chosen).first(1)
        return self._feasible_set.simulate(first_step, self._energy).trajectory.inputs[0]

    def simulate(
        self, backup: int, first_inputs: Array | None = None, rigs: Array | slice = ALL
    ) -> Tracked:
        """The path of `rigs`, which begin with 0, under a backup.

        `first_inputs` (du × 1, or one for each rig) take its place at this step.
        """
        chosen = Rigs(self._rigs.theta[:, rigs], self._rigs.points[:, rigs])
        if first_inputs is not None:
            first_inputs = first_inputs + np.zeros(chosen.points.shape[1])
        noise = self._noise[self._feasible_set.step :, :, rigs]
        return self._track(backup, chosen, noise, first_inputs)

    def violations(self, path: Tracked) -> Array:
        """How far each quantity of each rig is outside, in half-widths summed over the steps."""
        half_widths = self._feasible_set.half_widths
        return np.asarray(_violations(path.quantities, self._bounds, half_widths))

    def exceeds_risk(self) -> bool:
        """Whether the backup breaks a bound more often than `risk`, by the filter as it is."""
        noise = self._scaled(self._unit_noise[self._feasible_set.step :])
        path = self._track(self.chosen, self._sigma_points.rigs(), noise)
        if self._is_outside(path).mean() <= self._task.risk:
            return False
        self._is_risk_confirmed = self._is_risk_confirmed or self._exceeds_risk_on_random_rigs()
        return self._is_risk_confirmed

    def set_margins(self, path: Tracked) -> None:
        """Tell planners how much further than the mean the rigs go, and what more they spend."""
        feasible_set = self._feasible_set
        task = self._task
        values = feasible_set.constraint_values(path.quantities)
        margins = (values.max(axis=1) - values[:, 0]).clip(0, max(CLEARANCES))
        feasible_set.margins[:] = margins.reshape(2, 1, -1) * feasible_set.half_widths
        if task.power is not None:
            inputs = path.points[:, task.dynamics.layout.input] - task.limits.rest[:, None]
            spent = np.einsum("tik,tik->k", inputs, inputs)
            feasible_set.energy_reserve = float(spent.max() - spent[0])

    def _exceeds_risk_on_random_rigs(self) -> bool:
        task = self._task
        shape = task.horizon - self._feasible_set.step, task.state_dim, 1 + _CHECK_BATCH_SIZE
        outside = 0
        for _ in range(_CHECK_BATCHES):
            rigs = self._sigma_points.random_rigs(self._rng, _CHECK_BATCH_SIZE)
            noise = self._scaled(self._rng.standard_normal(shape))
            is_outside = self._is_outside(self._track(self.chosen, rigs, noise))
            outside += int(is_outside[1:].sum())  # the first is the mean
        chance_of_so_many = bdtrc(outside - 1, _CHECK_BATCHES * _CHECK_BATCH_SIZE, task.risk)
        return bool(chance_of_so_many < _SIGNIFICANCE)

    def _is_outside(self, path: Tracked) -> Array:
        return np.asarray(self.violations(path).any(axis=0))

    def _scaled(self, unit_noise: Array) -> Array:
        """As the process has it, or empty if it has none."""
        std = self._sigma_points.noise_std
        return std[:, None] * unit_noise if std.any() else unit_noise[:0]

    def _track(
        self, backup: int, rigs: Rigs, noise: Array, first_inputs: Array | None = None
    ) -> Tracked:
        return track(
            self._task,
            self._from_now(backup),
            rigs.points,
            rigs.theta,
            limit_table=self._feasible_set.limit_table,
            schedule=self._feasible_set.schedule[self._feasible_set.step :],
            step=self._feasible_set.step,
            energy=self._energy,
            first_inputs=first_inputs,
            noise=noise,
        )

    def _new_family(self, clearance: float) -> list[NominalTrajectory]:
        """The least effort that keeps this clearance, with each feedback."""
        feasible_set = self._feasible_set
        at_rest = feasible_set.at_rest(self._task.horizon - feasible_set.step)
        planners_margins = feasible_set.margins
        feasible_set.margins = np.full(planners_margins.shape, clearance * feasible_set.half_widths)
        nominal = feasible_set.project(at_rest.inputs, self._energy, at_rest).trajectory
        feasible_set.margins = planners_margins
        if not np.isfinite(nominal.points).all():
            nominal = at_rest
        return feasible_set.with_feedback(nominal, _QUANTITY_WEIGHTS)

    def _from_now(self, backup: int) -> NominalTrajectory:
        return self.family[backup].last(self._task.horizon - self._feasible_set.step)

    def _score(self, path: Tracked) -> tuple[float, float]:
        # Rounded, so that a softer backup wins a near tie.
        nearness = round(float(self._feasible_set.constraint_values(path.quantities).max()), 2)
        return self.violations(path).sum(), nearness


def _stratified_noise(rng: np.random.Generator, steps: int, states: int, pairs: int) -> Array:
    """Each step has the same normal quantiles in another order, so that none has a weak draw."""
    levels = ndtri(0.5 + (np.arange(pairs) + 0.5) / (2 * pairs))
    half = rng.permuted(np.tile(levels, (steps, states, 1)), axis=2)
    half *= rng.choice([-1, 1], half.shape) / np.sqrt(np.mean(levels**2))
    return mirrored(half)


@kernel
def _violations(quantities: Array, bounds: Array, half_widths: Array) -> Array:
    steps, size, rigs = quantities.shape
    total = np.zeros((size, rigs))
    for t in range(steps):
        for i in range(size):
            for k in range(rigs):
                value = quantities[t, i, k]
                outside = max(bounds[0, i] - value, value - bounds[1, i], 0.0) / half_widths[i]
                total[i, k] += min(outside, DIVERGED) if abs(value) < np.inf else DIVERGED
    return total
