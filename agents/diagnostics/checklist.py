"""Which checks run, in what order and with what settings, for each kind of model.

Faults that wreck a fit come first, and those that only a good fit can show come last. To add a
check, write it in `checks/` and name it in a stage here.
"""

from __future__ import annotations

from typing import NamedTuple

from agents.diagnostics.checks import identifiability, residuals, sensors
from agents.diagnostics.checks.clock import wrong_clock
from agents.diagnostics.checks.dead_time import dead_time
from agents.diagnostics.checks.excitation import FilterExcitation, RegressionExcitation
from agents.diagnostics.checks.feedthrough import feedback_of_feedthrough
from agents.diagnostics.checks.inputs import inputs_before_the_log, inputs_beyond_bounds
from agents.diagnostics.checks.outliers import outliers
from agents.diagnostics.checks.timing import unheld_inputs
from agents.diagnostics.checks.wild_values import wild_inputs, wild_readings
from agents.diagnostics.checks.wrapping import wrapping
from agents.diagnostics.finding import Check
from agents.diagnostics.fitted_log import CheckSettings
from gym_taskexp.task import Task


class Stage(NamedTuple):
    """Checks that run in turn, `unless` one of some earlier checks has found its fault.

    Before one that `judges_estimate`, the estimate is made final.
    """

    checks: tuple[Check, ...]
    unless: tuple[Check, ...] = ()
    judges_estimate: bool = False


class Checklist(NamedTuple):
    settings: CheckSettings
    stages: tuple[Stage, ...]


class _ModelKind(NamedTuple):
    """All that the checklist of one kind of model has of its own."""

    settings: CheckSettings
    pure_feedback: Check
    unexcited_inputs: Check
    missing_data: tuple[Check, ...]
    fit_problems: tuple[Check, ...]
    bias: tuple[Check, ...]


_REGRESSION = _ModelKind(
    CheckSettings(fits_first_states=False, dead_time_rows=20_000, sensor_var_owner="Task"),
    pure_feedback=RegressionExcitation(only_feedback=True),
    unexcited_inputs=RegressionExcitation(),
    missing_data=(identifiability.zero_features, identifiability.too_few_transitions),
    fit_problems=(identifiability.collinear_features,),
    bias=(residuals.sensor_noise_bias,),
)
_FILTER = _ModelKind(
    CheckSettings(fits_first_states=True, dead_time_rows=1_000, sensor_var_owner="GreyBox"),
    pure_feedback=FilterExcitation(only_feedback=True),
    unexcited_inputs=FilterExcitation(),
    missing_data=(),
    fit_problems=(identifiability.search_problems,),
    bias=(),
)

_BAD_VALUES = (wild_inputs, inputs_before_the_log, sensors.clipped_sensors, sensors.stuck_sensors)


def checklist_for(task: Task) -> Checklist:
    """The checks on runs that are fitted."""
    kind = _kind_of(task)
    dead_sensor = (sensors.dead_sensors,)
    # After these the estimate is arbitrary, so its errors are evidence of nothing.
    no_estimate = (*dead_sensor, kind.pure_feedback, feedback_of_feedthrough)
    # After this one, the errors are those of the inputs' timing.
    mistimed = (*no_estimate, unheld_inputs)
    # These have already said why parameters are left open.
    explained = (*no_estimate, kind.unexcited_inputs)
    stages = (
        Stage((wrong_clock, *dead_sensor)),
        Stage((wrapping, wild_readings, kind.pure_feedback), unless=dead_sensor),
        Stage((feedback_of_feedthrough,), unless=no_estimate),
        Stage((*_BAD_VALUES, inputs_beyond_bounds, unheld_inputs), unless=no_estimate),
        Stage((dead_time,), unless=mistimed),
        Stage((outliers, outliers), unless=mistimed),  # large ones may hide smaller ones
        Stage((kind.unexcited_inputs,), unless=no_estimate),
        Stage(kind.missing_data),
        Stage(kind.fit_problems, unless=explained, judges_estimate=True),
        Stage((residuals.wrong_noise_level, residuals.correlated_errors), unless=mistimed),
        Stage(kind.bias, unless=mistimed),
    )
    return Checklist(kind.settings, stages)


def held_out_checklist_for(task: Task) -> Checklist:
    """The checks on runs that only test a fit, in which bad values would pass for its errors."""
    return Checklist(_kind_of(task).settings, (Stage((wild_readings, *_BAD_VALUES)),))


def _kind_of(task: Task) -> _ModelKind:
    return _REGRESSION if task.dynamics.is_regression else _FILTER
