"""What a program needs to run LQR's controller without this library. docs/lqr.md has one.

Under a forecast, it must solve the linear-quadratic problem itself. So it is given D, C and W as
polynomials in the signals.
"""

from __future__ import annotations

import contextlib
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from gym_taskexp.checks import Array, InputError
from gym_taskexp.control.lqr.regulator import Regulator
from gym_taskexp.control.structure import Stages

_MATRICES = {"D": "model", "C": "sensor", "W": "cost"}
_HIGHEST_DEGREE = 3
_MOST_TERMS = 500
_EXACT = 1e-6  # a misfit, as a share of how much an entry changes
_NOTABLE = 1e-3
_ROUNDING = 1e-6  # of an entry's size: a change below this is none
_CONSTANT_SPAN = 0.1  # a signal whose usual course is constant is varied by this share


def describe_regulator(regulator: Regulator, episode: dict[str, Any]) -> dict[str, Any]:
    """`episode` describes the law of one episode on the usual course."""
    task = regulator.task
    model = regulator.model
    estimate = {name: np.asarray(part).tolist() for name, part in model._asdict().items()}
    if task.exogenous_names:
        return {
            "law": "u = clip(input_centre + K[h] @ s), with K from the Riccati recursion",
            "problem": _problem_or_warning(regulator),
            "course": task.course.values.tolist(),
            "gain": episode["gain"],
            "offset": episode["offset"],
            "estimate": estimate,
        }
    steady = {}
    with contextlib.suppress(InputError):  # there may be none
        (gain,) = regulator.plan(task.course, task.horizon).law.gains
        steady = {"steady_gain": gain[:, :-1].tolist(), "steady_offset": gain[:, -1].tolist()}
    return episode | steady | {"estimate": estimate}


def _problem_or_warning(regulator: Regulator) -> dict[str, Any] | None:
    """None if the model or the cost fails somewhere in the range of the signals."""
    with np.errstate(all="ignore"):
        problem = _problem(regulator)
    misfits = {name: problem[key]["misfit"] for key, name in _MATRICES.items()}
    name = max(misfits, key=misfits.__getitem__)
    if misfits[name] > _NOTABLE:
        flaw = f"misses by {misfits[name]:.1%}" if misfits[name] < np.inf else "leaves it out"
        warnings.warn(
            f"the {name} is no polynomial in the signals, so the controller's description {flaw}: "
            "to run it exactly under a forecast, use load_controller",
            RuntimeWarning,
            stacklevel=2,
        )
    return problem if misfits[name] < np.inf else None


def _problem(regulator: Regulator) -> dict[str, Any]:
    task = regulator.task
    course = task.course
    count = len(course.names)
    middle = (course.values.max(axis=0) + course.values.min(axis=0)) / 2
    span = np.ptp(course.values, axis=0) / 2
    span = np.where(span > 0, span, np.where(middle != 0, _CONSTANT_SPAN * np.abs(middle), 1.0))

    def matrices(values: Array) -> list[Array]:
        """D and C at rows [d, the next d], scaled."""
        signals, following = np.hsplit(np.tile(middle, 2) + np.tile(span, 2) * values, 2)
        ramps = np.pad(following - signals, ((0, 0), (task.input_dim, 0))) * task.is_interpolated
        system = regulator.system_along(task.dynamics.layout.schedule_table(signals, ramps))
        return [np.broadcast_to(part, (len(values), *part.shape[1:])) for part in system]

    def weights(values: Array) -> Array:
        """W at each step, without the constant that no input can change."""
        steps = np.arange(task.horizon if task.batch_cost.is_timed else 1)
        signals = np.repeat(middle + span * values[:, :count], len(steps), axis=0)
        found = regulator.weights_at(Stages(np.tile(steps, len(values)), signals))
        if found is None:
            return np.full(len(values), np.nan)
        found = np.array(found).reshape(len(values), len(steps), *found.shape[1:])
        one = len(regulator.state_centre)
        found[..., one, one] = 0.0
        return found

    is_read = np.isin(course.names, task.dynamics.signals_read)
    in_model = np.append(is_read, is_read & task.is_interpolated[task.input_dim :])
    in_cost = np.append(np.full(count, bool(task.batch_cost.signals)), np.zeros(count, bool))
    model = regulator.filter
    return {
        "steady": regulator.steady,
        "state_centre": regulator.state_centre.tolist(),
        "input_centre": regulator.linearisation.coordinates.input_centre.tolist(),
        "signal_centre": middle.tolist(),
        "signal_scale": span.tolist(),
        "D": _polynomial(lambda values: matrices(values)[0], in_model),
        "C": _polynomial(lambda values: matrices(values)[1], in_model),
        "W": _polynomial(weights, in_cost),
        "start": model.start_mean.tolist(),
        "start_covariance": model.start_covariance.tolist(),
        "noise_var": model.noise_var.tolist(),
        "sensor_var": model.sensor_var.tolist(),
        "reads_state": model.reads_exactly,
    }


def _polynomial(function: Callable[[Array], Array], is_used: Array) -> dict[str, Any]:
    """The fit of lowest degree to a function of rows in [−1, 1], or else the nearest."""
    rng = np.random.default_rng(0)
    for degree in range(_HIGHEST_DEGREE + 1):
        choices = itertools.combinations_with_replacement([-1, *np.flatnonzero(is_used)], degree)
        factors = np.array(list(itertools.islice(choices, _MOST_TERMS + 1)), dtype=int)
        if len(factors) > _MOST_TERMS:
            break
        powers = (factors[:, :, None] == np.arange(len(is_used))).sum(axis=1)
        points = rng.uniform(-1, 1, (2 * len(powers) + 16, len(is_used))) * is_used
        values = function(points)
        flat = values.reshape(len(points), -1)
        if not np.isfinite(flat).all():
            return {"misfit": np.inf}
        terms = np.prod(points[:, None] ** powers, axis=2)
        coefficients = np.linalg.lstsq(terms, flat, rcond=None)[0]
        gaps = np.abs(terms @ coefficients - flat).max(axis=0)
        changes = np.ptp(flat, axis=0)
        rounding = _ROUNDING * np.abs(flat).max(axis=0) + 1e-14 * np.abs(flat).max()
        misfit = float(np.max(gaps / (changes + 1e-300), where=gaps > rounding, initial=0.0))
        if misfit <= _EXACT:
            break
    return {
        "powers": powers.tolist(),
        "coefficients": coefficients.reshape(len(powers), *values.shape[1:]).tolist(),
        "misfit": misfit,
    }
