"""One step of the controller for any number of rigs: a kernel to filter, and a kernel to plan."""

from __future__ import annotations

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.mpc.estimator import StateEstimator
from gym_taskexp.control.mpc.tuning import Tuning
from gym_taskexp.problem import ControlProblem
from gym_taskexp.trajopt.sqp.solver import SolverEffort
from gym_taskexp.trajopt.sqp.warm_start import PROGRESS_SIZE
from gym_taskexp.trajopt.sqp.workspace import Workspace


class RecedingHorizon:
    """The arrays that a controller works in. A rig's memory is the solver's, then the filter's."""

    def __init__(self, task: ControlProblem, tuning: Tuning) -> None:
        self.task = task
        steps = len(tuning.first_inputs)
        estimator = self.estimator = StateEstimator(task, tuning)
        workspace = Workspace(task, tuning.theta, tuning.units, steps, tuning.margins)
        workspace.start_from(tuning.first_states, tuning.first_inputs)
        self.workspace = workspace
        self.first_memory = np.concatenate([workspace.memory.numbers, estimator.first_memory])
        self._filter = slice(len(workspace.memory.numbers), None)

        problem = workspace.problem
        n = problem.state_size
        width = len(problem.scales)
        self._planned_input = slice(PROGRESS_SIZE + n, PROGRESS_SIZE + width)
        inputs = task.dynamics.layout.input
        self.input = slice(
            estimator.point.start + inputs.start, estimator.point.start + inputs.stop
        )

        # The solver's situation, [first state | drift | tilt], is linear in the point and the mean.
        mean_end = estimator.mean.stop
        loads = slice(mean_end - tuning.load_directions.shape[1], mean_end)
        to_situation = self._to_situation = np.zeros((mean_end, 2 * n + width))
        to_situation[estimator.point.start + problem.point_rows[:n], range(n)] = (
            1 / problem.scales[:n]
        )
        to_situation[loads, n : n + task.state_dim] = tuning.load_directions.T / tuning.state_units
        tilts = tuning.load_tilts.T * problem.scales[problem.curved] / tuning.cost_unit
        to_situation[loads, 2 * n + problem.curved] = tilts

    def step(
        self, outputs: Array, memory: Array, h: int, schedule: Array, effort: SolverEffort
    ) -> tuple[Array, Array]:
        """As a controller's `act`, along the table `schedule`."""
        task = self.task
        memories = np.ascontiguousarray(memory.T, dtype=float)
        filters = memories[:, self._filter].copy()
        self.estimator.take_in(np.array(outputs.T, dtype=float, order="C"), schedule, filters)

        situations = filters[:, : len(self._to_situation)].dot(self._to_situation)
        next_memories = np.empty_like(memories)
        self.workspace.solve_each(schedule, h, effort, situations, memories, next_memories)

        inputs = next_memories[:, self._planned_input] * self.workspace.units.inputs
        if task.has_max_change:
            last_inputs = filters[:, self.input]
            inputs = inputs.clip(last_inputs - task.changes, last_inputs + task.changes)
        filters[:, self.input] = inputs = task.limits.clip(inputs)
        next_memories[:, self._filter] = filters
        return inputs.T, next_memories.T

    def load(self, memory: Array) -> Array:
        """Put one rig's plan in the workspace, and return its filter's memory."""
        self.workspace.memory.numbers[:] = memory[: self._filter.start]
        return memory[self._filter]
