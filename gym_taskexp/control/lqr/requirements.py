"""What LQR needs of a task, which is checked when the task is defined."""

from __future__ import annotations

from gym_taskexp.checks import InputError
from gym_taskexp.control.linear.coordinates import deviation_coordinates
from gym_taskexp.control.linear.state_space import Linearisation
from gym_taskexp.control.lqr.hessian import hessian_method
from gym_taskexp.control.structure import extreme_setting, typical_inputs
from gym_taskexp.numerics.linalg import is_definite
from gym_taskexp.problem import ControlProblem
from gym_taskexp.sizes import MAX_NUMBERS

MAX_VARIABLES = 200  # states, remembered inputs and inputs together
# The gains' derivatives may be this many times the usual largest array.
_ROOM_FOR_DERIVATIVES = 4
_LARGEST_INPUT = 1e140  # beyond which sums of its squares may overflow


def check_sizes(task: ControlProblem) -> None:
    """Refuse a task whose arrays would not fit in memory."""
    layout = task.dynamics.layout
    variables = layout.full_state_dim + task.input_dim
    counted = f"{variables} states and inputs"
    if layout.memory_dim:
        counted += f", {layout.memory_dim} of them remembered inputs"
    if variables > MAX_VARIABLES:
        raise InputError(f"the task has {counted}: for LQR, use at most {MAX_VARIABLES}")
    derivatives = hessian_method(task).stored_derivatives * task.input_dim * variables
    if task.dynamics.signals_read:  # D's derivatives then change with the step too
        derivatives += hessian_method(task).stored_derivatives * variables**2
    numbers_a_step = max((variables + 1) ** 2, derivatives // _ROOM_FOR_DERIVATIVES)
    longest = MAX_NUMBERS // numbers_a_step
    if task.horizon > longest:
        raise InputError(
            f"horizon is {task.horizon:,}: for LQR with {counted}, use at most {longest:,} steps"
        )


def check_structure(linearisation: Linearisation) -> None:
    """Refuse a model that cannot be linearised, or a cost that is not quadratic with a minimum."""
    task = linearisation.task
    obstacle = linearisation.obstacle() or _cost_obstacle(task)
    # Probes that overflow say nothing of the functions, so a setting that can cause it comes first.
    may_overflow = obstacle is not None or typical_inputs(task).max() > _LARGEST_INPUT
    setting = extreme_setting(task) if may_overflow else None
    if setting is not None:
        raise InputError(
            f"{setting}, which takes LQR out of the range of floating point: "
            "give a moderate value, in other units if need be"
        )
    if obstacle is not None:
        raise InputError(obstacle)


def _cost_obstacle(task: ControlProblem) -> str | None:
    coordinates = deviation_coordinates(task)
    if coordinates is None:
        return "the cost is not quadratic in x and u, as LQR needs: use ParametricLaw"
    if not is_definite(coordinates.weights[:, -task.input_dim :, -task.input_dim :]):
        return "the cost leaves an input free: for LQR, add a term like 0.01 * u @ u"
    return None
