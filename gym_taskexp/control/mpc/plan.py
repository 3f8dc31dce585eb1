"""What a predictive controller knew and meant to do at one call."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from gym_taskexp.budget import InputLimits
from gym_taskexp.checks import Array
from gym_taskexp.control.mpc.receding import RecedingHorizon
from gym_taskexp.control.mpc.tuning import Tuning
from gym_taskexp.problem import ControlProblem
from gym_taskexp.state_bounds import Limits
from gym_taskexp.trajopt.sqp.solver import OUTCOMES
from gym_taskexp.trajopt.sqp.workspace import PENALTY

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEGLIGIBLE = 1e-2  # of a row's unit


@dataclass(frozen=True, eq=False)
class ControlPlan:
    """A controller's estimate, and its plan of N steps from there. Arrays have one row a step.

    Attributes:
        task: The problem.
        step: The call's `h`.
        estimate: The state, from the readings up to that call's.
        estimate_std: The standard deviation of its error.
        disturbance: What `offset_free` finds to be added to each state at every step.
        states: The N + 1 states, from the estimate on.
        outputs: The sensors' readings there, without noise.
        inputs: The N inputs. The first is the one that the call returned.
        status: "converged"; "stalled" if no step improves the plan, as at a kink; "unfinished" if
            the iterations ran out; or "failed" if the model has no value, and the input rests.
        iterations: How many the solver took.
        violations: For each limit that the plan breaks, by how much at most. It is empty unless
            the solver found no way to keep them all.
        multipliers: For each limit, the cost of tightening it by one unit at each of the N + 1
            steps. It is 0 wherever the limit does not bind.
    """

    task: ControlProblem = field(repr=False)
    step: int
    estimate: Array
    estimate_std: Array
    disturbance: Array
    states: Array = field(repr=False)
    outputs: Array = field(repr=False)
    inputs: Array = field(repr=False)
    status: str
    iterations: int
    violations: dict[str, float]
    multipliers: dict[str, Array] = field(repr=False)

    def plot(self) -> Figure:
        """Return a figure of the states, the outputs and the inputs, with their bounds."""
        from matplotlib.figure import Figure  # which is slow to import

        task = self.task
        groups: list[tuple[tuple[str, ...], Array, Limits | InputLimits, str]]
        groups = [(task.state_names, self.states, task.state_limits, "default")]
        if not task.dynamics.reads_state or len(task.output_limits.bounded):
            groups.append((task.output_names, self.outputs, task.output_limits, "default"))
        held_inputs = np.vstack([self.inputs, self.inputs[-1]])
        groups.append((task.input_names, held_inputs, task.limits, "steps-post"))

        count = sum(len(names) for names, *_ in groups)
        figure = Figure(figsize=(7, 1 + 1.2 * count), layout="constrained")
        panels = iter(figure.subplots(count, sharex=True))
        steps = self.step + np.arange(len(self.states))
        for names, values, limits, style in groups:
            for i, name in enumerate(names):
                axes = next(panels)
                axes.plot(steps, values[:, i], drawstyle=style)
                axes.set_ylabel(name)
                for bound in (limits.low[i], limits.high[i]):
                    if np.isfinite(bound):
                        axes.axhline(bound, color="tab:red", linestyle="--", linewidth=1)
        for i, axes in enumerate(figure.axes[: task.state_dim]):
            axes.errorbar(self.step, self.estimate[i], 2 * self.estimate_std[i], fmt=".", color="k")
        figure.axes[-1].set_xlabel("step")
        broken = f", and it breaks {', '.join(self.violations)}" if self.violations else ""
        figure.suptitle(f"The plan at step {self.step}: {self.status}{broken}")
        return figure


def plan_of(
    receding: RecedingHorizon, tuning: Tuning, memory: Array, step: int, schedule: Array
) -> ControlPlan:
    """From one rig's `memory`. `schedule` is the table from `step` on."""
    filter_memory = receding.load(memory)
    workspace = receding.workspace
    task = workspace.task
    rows = task.constraint_rows
    points = workspace.points(schedule)
    values = rows(points, tuning.theta).T
    values[0, ~rows.reads_input] = values[-1, rows.reads_input] = -np.inf

    first_row = workspace.problem.state_size + 1
    both = workspace.qp.multipliers[: len(values), first_row : first_row + 2 * len(rows)]
    of_margins, of_backstops = np.hsplit(both, 2)
    multipliers = (of_margins + of_backstops) * tuning.cost_unit / tuning.row_units
    # A slight excess is the solver's own error, unless the solver knows of it.
    negligible = np.where(of_backstops < PENALTY, _NEGLIGIBLE * tuning.row_units, 0.0)
    excesses = np.where(values > negligible, values, 0.0)
    columns = {name: np.array(rows.names) == name for name in rows.names}
    worst = {name: float(excesses[:, column].max()) for name, column in columns.items()}

    mean = filter_memory[receding.estimator.mean]
    loads = mean[len(mean) - tuning.load_directions.shape[1] :]
    inputs = workspace.inputs
    inputs[0] = filter_memory[receding.input]
    progress = workspace.memory.progress[0]
    return ControlPlan(
        task=task,
        step=step,
        estimate=mean[: task.state_dim].copy(),
        estimate_std=receding.estimator.deviations(filter_memory)[: task.state_dim],
        disturbance=tuning.load_directions @ loads,
        states=workspace.states,
        outputs=task.dynamics.compiled.sense(points, tuning.theta).T.copy(),
        inputs=inputs,
        status=OUTCOMES[int(progress["outcome"])],
        iterations=int(progress["iterations"]),
        violations={name: excess for name, excess in worst.items() if excess},
        multipliers={name: multipliers[:, column].sum(axis=1) for name, column in columns.items()},
    )
