"""The solver's arrays for one task and model, and the way in and out of them from Python."""

from __future__ import annotations

import math

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import raise_pending
from gym_taskexp.numerics import riccati
from gym_taskexp.problem import ControlProblem
from gym_taskexp.trajopt.sqp.inequalities import BARRIER_ARRAYS
from gym_taskexp.trajopt.sqp.local_models import LocalModels
from gym_taskexp.trajopt.sqp.merit import Adjustments
from gym_taskexp.trajopt.sqp.qp import Factors, StagewiseQP
from gym_taskexp.trajopt.sqp.scaling import Units
from gym_taskexp.trajopt.sqp.solver import SolverEffort, SolverRoom, solve_each
from gym_taskexp.trajopt.sqp.stage import StageFunctions
from gym_taskexp.trajopt.sqp.transcription import transcribe
from gym_taskexp.trajopt.sqp.warm_start import PROGRESS, PROGRESS_SIZE, Memory

# In the solver's units. The first is far above any multiplier, and the second is never reached.
PENALTY = 1e5
_PENALTY_OF_INPUTS = 1e20
_BACKSTOP = 0.25  # of the margin


class Workspace:
    """For plans of up to `steps` steps. Its arrays share memory, so it is not to be copied.

    `margins` has a column for each of the task's constraint rows, and a row a step.
    """

    def __init__(
        self,
        task: ControlProblem,
        theta: Array,
        units: Units,
        steps: int,
        margins: Array | None = None,
    ) -> None:
        self.task = task
        self.units = units
        problem = self.problem = transcribe(task, theta, units, margins is not None)
        stages = steps + 1
        n = problem.state_size
        width = len(problem.scales)
        outputs = len(problem.output_scales)
        rows = outputs - n - 1
        conditions = task.dynamics.layout.schedule_dim + 1
        self.memory, self.models = _allocate_memory(stages, width, outputs, conditions)

        copies = 1 if margins is None else 2
        is_soft = np.arange(rows) < copies * len(task.constraint_rows)
        reads_input = ~is_soft
        reads_input[is_soft] = np.tile(task.constraint_rows.reads_input, copies)
        scaled_margins = np.zeros((1 if margins is None else len(margins), rows))
        if margins is not None:
            scaled_margins[:, is_soft] = np.kron([1.0, _BACKSTOP], margins / units.rows)
        self._adjustments = Adjustments(np.zeros(n), np.zeros(width), scaled_margins, reads_input)
        self.qp = StagewiseQP(
            jacobians=self.models.jacobians,
            hessians=self.models.hessians,
            gradients=np.zeros((stages, width)),
            residuals=np.zeros((stages, outputs)),
            row_weights=np.zeros((stages, rows)),
            row_forces=np.zeros((stages, rows)),
            steps=np.zeros((stages, width)),
            row_steps=np.zeros((stages, rows)),
            multipliers=self.memory.multipliers,
        )
        self._factors = Factors(
            *riccati.allocate(stages, n, width - n),
            stage_weights=np.zeros((width, width)),
            value_gradients=np.zeros((stages, width)),
            feedforward=np.zeros((stages, width - n)),
        )
        self._room = SolverRoom(
            penalties=np.where(is_soft, PENALTY, _PENALTY_OF_INPUTS),
            rest=task.limits.rest / units.inputs,
            barrier=np.zeros((BARRIER_ARRAYS, stages, rows, 2)),
            prices=np.zeros((stages, outputs)),
            trial=np.zeros((stages, width)),
            trial_residuals=np.zeros((stages, outputs)),
        )

    def start_from(self, states: Array, inputs: Array) -> None:
        """Forget all, and take these as the plan of a rig that has rested until now.

        Both have a row a step, and the last row of each holds.
        """
        layout = self.task.dynamics.layout
        problem = self.problem
        memory = self.memory
        memory.numbers[:] = 0.0
        memory.progress["stages"] = len(memory.variables)
        memory.multipliers[:, problem.state_size] = 1.0
        self.models.conditions[:] = np.nan

        steps = np.arange(len(memory.variables))
        inputs = inputs.take(steps, axis=0, mode="clip")
        last_inputs = np.vstack([self.task.limits.rest, inputs[:-1]])
        remembered = np.tile(last_inputs, layout.memory_dim // layout.input_dim)
        full_states = np.hstack([states.take(steps, axis=0, mode="clip"), remembered])
        points = layout.points(full_states.T, last_inputs.T)
        solver_states = points[problem.point_rows[: problem.state_size]].T
        memory.variables[:] = np.hstack([solver_states, inputs]) / problem.scales

    def solve(self, tolerance: float, iterations: int) -> None:
        """Improve the plan that `start_from` set, as an episode on the usual course."""
        n = self.problem.state_size
        situation = np.zeros((1, 2 * n + len(self.problem.scales)))
        situation[0, :n] = self.memory.variables[0, :n]
        effort = SolverEffort(len(self.memory.variables), tolerance, iterations, tail=0)
        numbers = self.memory.numbers[None]
        self.solve_each(self.task.dynamics.schedule, 0, effort, situation, numbers, numbers)

    def solve_each(
        self,
        schedule: Array,
        step: int,
        effort: SolverEffort,
        situations: Array,
        memories: Array,
        next_memories: Array,
    ) -> None:
        """As `solver.solve_each`. `schedule` is the table from `step` on."""
        task = self.task
        count, size = memories.shape
        stages, width = self.memory.variables.shape
        if (
            not 2 <= effort.stages <= stages
            or not len(schedule)
            or schedule.shape[1] != task.dynamics.layout.schedule_dim
            or situations.shape != (count, 2 * self.problem.state_size + width)
            or next_memories.shape != memories.shape
            or size < len(self.memory.numbers)
        ):
            raise ValueError("the look-ahead, the schedule or the rigs do not fit the solver")
        cost = task.batch_cost
        last_step = task.horizon - 1 if cost.is_timed else 0
        handles = task.dynamics.compiled.handle, cost.handle, task.constraint_rows.handle
        solve_each(
            StageFunctions(*handles, schedule, step, last_step),
            self.problem,
            self._adjustments,
            self.memory,
            self.models,
            self.qp,
            self._factors,
            self._room,
            effort,
            situations,
            memories,
            next_memories,
        )
        raise_pending()

    @property
    def plan(self) -> Array:
        """The variables of the stages in use, in the user's units."""
        stages = int(self.memory.progress["stages"][0])
        return self.memory.variables[:stages] * self.problem.scales

    @property
    def states(self) -> Array:
        return self.plan[:, : self.task.state_dim]

    @property
    def inputs(self) -> Array:
        return self.task.limits.clip(self.plan[:-1, self.problem.state_size :])

    def points(self, schedule: Array) -> Array:
        """The plan as the model's points, one a column. `schedule` is the table from its start."""
        plan = self.plan
        layout = self.task.dynamics.layout
        table = schedule.take(np.arange(len(plan)), axis=0, mode="clip")
        inputs = plan[:, self.problem.state_size :]
        return layout.points(plan[:, : layout.full_state_dim].T, inputs.T, table)


def _allocate_memory(
    stages: int, width: int, outputs: int, conditions: int
) -> tuple[Memory, LocalModels]:
    """The variables come first, after the progress."""
    shapes = {
        "variables": (width,),
        "multipliers": (outputs,),
        "conditions": (conditions,),
        "anchors": (width,),
        "values": (outputs,),
        "jacobians": (outputs, width),
        "hessian_anchors": (width + 1,),
        "hessians": (width, width),
    }
    sizes = np.array([math.prod(shape) for shape in shapes.values()])
    ends = PROGRESS_SIZE + stages * np.cumsum(sizes)
    firsts = ends - stages * sizes
    numbers = np.zeros(ends[-1])
    views = {
        name: numbers[first:end].reshape(stages, *shape)
        for (name, shape), first, end in zip(shapes.items(), firsts, ends, strict=True)
    }
    progress = numbers[:PROGRESS_SIZE].view(PROGRESS)
    tables = np.column_stack([firsts, sizes])
    memory = Memory(numbers, tables, progress, views.pop("variables"), views.pop("multipliers"))
    return memory, LocalModels(**views)
