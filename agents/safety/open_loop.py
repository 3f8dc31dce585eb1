"""A run whose inputs are fixed in advance, within the limits. No feedback can help it.

Its chance of breaking a bound is counted on random draws of θ, the start and the noise. The
planner keeps a margin from the bounds, and those draws set the margin.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtri

from agents.estimation import Posterior
from agents.planning import Goal
from agents.planning.objectives.choice import open_loop_objective
from agents.planning.objectives.constrained import ConstrainedObjective
from agents.planning.objectives.model_scales import model_scales
from agents.planning.plans import usable_energy
from agents.planning.successive_halving import QUICK, successive_halving
from agents.safety.backups import CLEARANCES
from agents.safety.promise import has_model, start_small
from agents.safety.random_rigs import RandomRigs
from gym_taskexp.budget import admit_after
from gym_taskexp.checks import Array
from gym_taskexp.trajectory import Trajectory
from gym_taskexp.trajopt.feasible_set import VIOLATION_TOLERANCE, FeasibleSet

_DESIGN_DRAWS = 2000
# The least share of draws that can be counted. For a smaller risk, the draws are widened.
_COUNTABLE = 0.005
# A design aims at this share of the risk, since its own draws flatter it.
_AIM = 0.6
_WORST_SHARE = 0.02  # of the draws, whose mean θ the planner takes
_ROUNDS = 5
_ITERATIONS = 8
_BISECTIONS = 8


class SafeOpenLoopPlanner:
    """Designs within a task's limits. `safest` is the run that is likeliest to keep them."""

    def __init__(
        self, posterior: Posterior, runs: Sequence[Trajectory], rng: np.random.Generator
    ) -> None:
        task = self._task = posterior.task
        self._posterior = posterior
        self._rng = rng
        self._energy = usable_energy(task, 0, task.budget)
        scales = model_scales(task, posterior.model)
        self._feasible_set = FeasibleSet(task, posterior.mean, scales.signals)
        start_small(self._feasible_set, posterior, runs)
        self.safest = self._feasible_set.at_rest(task.horizon).inputs
        self._allowed_chance = max(_AIM * task.risk, _COUNTABLE)
        self._widening = max(ndtri(_AIM * task.risk) / ndtri(_COUNTABLE), 1.0)
        if task.has_constraints and has_model(posterior):
            self._rigs = self._fresh_rigs()
            least_chance = self._find_safest()
            # A design may add half the risk that the safest run leaves or, if none, half of all.
            risk = self._allowed_chance / _AIM
            spare = risk - least_chance if least_chance < risk else risk
            self._allowed_chance = max(self._allowed_chance, least_chance + spare / 2)

    def best(self, goal: Goal) -> Array:
        """The inputs for `goal`. The margins depend on them, so the two are improved in turn."""
        has_constraints = self._task.has_constraints
        objective = self._objective(goal)
        self._feasible_set.margins[:] = 0.0
        self._feasible_set.theta = self._posterior.model.parameters.ravel()
        plan = self._search(objective)
        if has_constraints:
            self._begin_margins(self._scaled_to_risk(plan[:, :, 0], self._rigs))
            plan = self._search(objective)
        for index in range(_ROUNDS):
            if has_constraints and index:
                inputs = plan[:, :, 0]
                self._move_margins(inputs, self._rigs.quantities(inputs), share=0.5)
            objective.ascend(plan, self._energy, _ITERATIONS)

        inputs = self.admitted(plan[:, :, 0])
        if has_constraints:
            inputs = self._clear_of_input_constraints(inputs)
            # Also on draws that the margins have not seen.
            for rigs in (self._rigs, self._fresh_rigs()):
                inputs = self._scaled_to_risk(inputs, rigs)
        return inputs

    def rough(self, goal: Goal) -> Array:
        """A later run, for a forecast: within the last one's margins, and not tried on draws."""
        return self._search(self._objective(goal))[:, :, 0]

    def without_model(self, inputs: Array) -> Array:
        """A first run, within the constraints on its inputs as they are at the start."""
        allowed = np.empty_like(inputs)
        for step, action in enumerate(self.admitted(inputs)):
            self._feasible_set.step = step
            allowed[step] = within_input_constraints(self._feasible_set, action)
        self._feasible_set.step = 0
        return self.admitted(allowed)

    def admitted(self, inputs: Array) -> Array:
        """As a rig with the inputs' limits would take them."""
        inputs = inputs.copy()
        limits = self._feasible_set.limit_table
        last = self._task.limits.rest
        energy = self._task.budget * (1 - 1e-9)  # so that rounding cannot tip the sum over
        for step, action in enumerate(inputs):
            energy = admit_after(action, last, limits, energy, len(inputs) - step - 1)
            last = action
        return inputs

    def _fresh_rigs(self) -> RandomRigs:
        return RandomRigs(self._posterior, _DESIGN_DRAWS, self._rng, self._widening)

    def _find_safest(self) -> float:
        """Try resting, and the least effort at each clearance. Returns the best one's chance."""
        feasible_set = self._feasible_set
        at_rest = feasible_set.at_rest(self._task.horizon)
        least_chance = self._rigs.chance(self.safest)
        for clearance in CLEARANCES:
            feasible_set.margins[:] = clearance * feasible_set.half_widths
            inputs = feasible_set.project(at_rest.inputs, self._energy, at_rest).trajectory.inputs
            if least_chance and (chance := self._rigs.chance(inputs)) < least_chance:
                self.safest = inputs
                least_chance = chance
        return least_chance

    def _objective(self, goal: Goal) -> ConstrainedObjective:
        inner = open_loop_objective(self._task, self._posterior.model, goal, self._rng)
        return ConstrainedObjective(inner, self._feasible_set)

    def _search(self, objective: ConstrainedObjective) -> Array:
        return successive_halving(objective, self._task.horizon, self._energy, QUICK, self._rng)

    def _clear_of_input_constraints(self, inputs: Array) -> Array:
        """`inputs`, without what a projection's tolerance leaves in the rows that read them.

        Every rig would break those, and scaling is no help where rest is on the bound too.
        """
        feasible_set = self._feasible_set
        rows = self._task.constraint_rows
        for _ in range(_ROUNDS):
            quantities = feasible_set.quantities(inputs[:, :, None])[:, :, 0]
            is_broken = rows.limits.broken_by(quantities) & rows.quantity_reads_input
            if not is_broken.any():
                break
            feasible_set.margins += is_broken * VIOLATION_TOLERANCE * feasible_set.half_widths
            as_planned = feasible_set.at_rest(len(inputs))._replace(inputs=inputs)
            guess = feasible_set.simulate(as_planned, self._energy).trajectory
            projected = feasible_set.project(inputs, self._energy, guess).trajectory.inputs
            inputs = self.admitted(projected)
        return inputs

    def _scaled_to_risk(self, inputs: Array, rigs: RandomRigs) -> Array:
        """`inputs`, moved towards the safest run until few enough of `rigs` break a bound.

        It bisects on the rigs that get furthest out, and then checks on all.
        """
        most_outside = self._allowed_chance * rigs.count
        suspects = np.zeros(0, dtype=int)

        def holds(trial: Array) -> bool:
            is_outside = self._furthest(rigs.quantities(trial, suspects)) > 0
            return bool(is_outside.sum() <= most_outside)

        for _ in range(_ROUNDS):
            furthest = self._furthest(rigs.quantities(inputs))
            if np.sum(furthest > 0) <= most_outside:
                return inputs
            suspects = np.union1d(suspects, np.argsort(furthest)[-math.ceil(8 * most_outside) :])
            inputs = between(self.safest, inputs, last_share(self.safest, inputs, holds))
        return self.safest

    def _furthest(self, quantities: Array) -> Array:
        """How far each rig gets past a bound. Inside is below 0."""
        return np.asarray(self._feasible_set.constraint_values(quantities[1:]).max(axis=0))

    def _begin_margins(self, inputs: Array) -> None:
        """Plan on the rigs that come nearest to a bound, so margins hardly change with inputs."""
        quantities = self._rigs.quantities(inputs)
        count = math.ceil(_WORST_SHARE * self._rigs.count)
        worst = np.argsort(self._furthest(quantities))[-count:]
        self._feasible_set.theta = self._rigs.theta[:, worst].mean(axis=1)
        self._move_margins(inputs, quantities, share=1.0)

    def _move_margins(self, inputs: Array, quantities: Array, share: float) -> None:
        """Move them a `share` of the way to where all but the allowed rigs get to."""
        feasible_set = self._feasible_set
        half_widths = feasible_set.half_widths
        with np.errstate(all="ignore"):
            deviations = np.sort(quantities[1:] - feasible_set.quantities(inputs[:, :, None]))
        # The rigs that break a bound differ from time to time, and from bound to bound.
        chance_each = min(self._allowed_chance / len(half_widths) / 1.5, 0.5)
        let_out = math.floor(chance_each * self._rigs.count)
        margins = np.array([-deviations[:, :, let_out], deviations[:, :, -1 - let_out]])
        margins = np.fmin(margins, max(CLEARANCES) * half_widths).clip(-half_widths)
        feasible_set.margins += share * (margins - feasible_set.margins)


def within_input_constraints(feasible_set: FeasibleSet, action: Array) -> Array:
    """`action`, moved towards rest until the rows that read it hold now. That needs no model."""
    rows = feasible_set.problem.constraint_rows
    rest = feasible_set.problem.limits.rest

    def holds(trial: Array) -> bool:
        values = rows(feasible_set.point_with(trial), feasible_set.theta)
        return not rows.broken_by(values)[rows.reads_input].any()

    if not rows.reads_input.any() or holds(action) or not holds(rest):
        return action
    return between(rest, action, last_share(rest, action, holds))


def between(first: Array, last: Array, share: float) -> Array:
    """Bounds, changes and energy are convex, so this keeps them if both runs do."""
    return (first + share * (last - first)).clip(np.minimum(first, last), np.maximum(first, last))


def last_share(first: Array, last: Array, holds: Callable[[Array], bool]) -> float:
    """How far from the run `first` towards `last` it is that `holds` stays true."""
    if holds(last):
        return 1.0
    parts = 2**_BISECTIONS

    def fails(part: int) -> bool:
        return not holds(between(first, last, part / parts))

    return (bisect.bisect_left(range(parts), True, lo=1, key=fails) - 1) / parts
