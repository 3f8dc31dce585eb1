"""Feedback of an output that also feels the input directly, as a cell's voltage feels its current.

Direct feedthrough, y = D u + …, ties an input to an output just as feedback, u = K y, does. What
tells them apart is what the tie leaves over. Under feedback that is only rounding or jitter. Under
feedthrough it is the rig's own response and the sensor's noise, of which the input has none.

The input is never idealised here: one that is made from the readings would predict them perfectly.
"""

from __future__ import annotations

import numpy as np

from agents.diagnostics import input_laws
from agents.diagnostics.checks.excitation import ADD_EXCITATION, without_information
from agents.diagnostics.checks.residuals import box_pierce, correlated_outputs
from agents.diagnostics.columns import Rows, rms
from agents.diagnostics.finding import Adjustment, Finding, warn_of
from agents.diagnostics.fitted_log import FittedLog
from agents.diagnostics.input_laws import InputLaw
from gym_taskexp.checks import Array

_SIGNIFICANCE = 1e-3


def feedback_of_feedthrough(log: FittedLog) -> Finding | None:
    """An input that is a law of such outputs, in its own row or in the one before."""
    gains = input_laws.feedthrough(log)
    faults = []
    is_law_fitted = False
    for j in np.flatnonzero(gains.any(axis=0)).tolist():
        if (law := _law_of_same_row(log, j, gains[:, j])) is not None:
            is_law_fitted |= _predicts_from_same_row(log, j)
        elif (law := _law_of_previous_row(log, j)) is None:
            continue
        faults.append(input_laws.describe_law(log, j, law))
    if not faults:
        return None

    fault = f"{'; '.join(faults)}, in {log.describe_sources()}"
    if not (is_law_fitted or correlated_outputs(log)):
        return warn_of([f"{fault}, so the estimate rests on the model alone: {ADD_EXCITATION}"])
    fault += ", and the fit may have taken that law for the rig"
    adjusted = without_information(log, log.task.belief.free.ravel())
    return Finding(
        warnings=[f"{fault}: {ADD_EXCITATION}"],
        adjustment=Adjustment(adjusted, f"{fault}, so no error is bounded: {ADD_EXCITATION}"),
    )


def _law_of_same_row(log: FittedLog, j: int, gains: Array) -> InputLaw | None:
    """The law of input `j`, unless its feedthrough, with about these `gains`, accounts for it."""
    law = input_laws.fit_law(log, j, log.outputs)
    if law is None or not law.output_weights[gains != 0].any():
        return None
    if input_laws.is_set_in_advance(log, j, law):
        return None
    runs = log.run_index[law.holds_at]
    # Feedthrough gives u = y / D, while a controller opposes the rig, and so has the other sign.
    has_sign_of_feedthrough = law.output_weights @ gains > 0
    if law.is_exact:  # only a static sensor that is free of noise would look like this
        arithmetic = np.abs(law.output_weights) @ log.least_error
        fits_as_well = _model_error(log, law) <= 2 * rms(law.leftover) + arithmetic
        is_feedthrough = has_sign_of_feedthrough and fits_as_well
    else:
        excites_the_rig = _model_error(log, law) < 0.5 * rms(law.leftover)
        leaves_a_response = not _is_white(law.leftover, runs)
        is_noise = _is_white(log.inputs[law.holds_at, j], runs)  # a loop would colour it
        is_feedthrough = excites_the_rig or leaves_a_response or is_noise or has_sign_of_feedthrough
    return None if is_feedthrough else law


def _law_of_previous_row(log: FittedLog, j: int) -> InputLaw | None:
    """Where a row's reading already feels its input, a controller acts on the reading before."""
    previous = np.roll(log.outputs, 1, axis=0)
    previous[log.steps == 0] = np.nan
    law = input_laws.fit_law(log, j, previous)
    if law is None or not (law.is_exact and law.output_weights.any()):
        return None
    # An input that moves slowly, or seldom, is close to the previous reading's feedthrough too.
    moves = np.diff(log.inputs[:, j], prepend=np.nan)[law.holds_at]
    explains_moves = rms(law.leftover) < 0.25 * np.std(moves)
    return law if explains_moves and not input_laws.is_set_in_advance(log, j, law) else None


def _is_white(values: Array, run_index: Rows) -> bool:
    return box_pierce(values - values.mean(), run_index).p_value > _SIGNIFICANCE


def _model_error(log: FittedLog, law: InputLaw) -> float:
    """How closely the model predicts the outputs in the law, in the input's units."""
    return rms(np.nan_to_num(log.errors[law.holds_at]) @ law.output_weights)


def _predicts_from_same_row(log: FittedLog, j: int) -> bool:
    """Whether the fit has chosen the timing in which a reading feels the input in its own row."""
    row = int(log.run_edges[1] - 1) // 2
    inputs = log.inputs.copy()
    inputs[row, j] += np.std(inputs[:, j])
    changed = log.with_drive(inputs).under(log.posterior)
    change = np.abs(changed.prediction.one_step[row] - log.prediction.one_step[row])
    return bool((change > log.least_error).any())
