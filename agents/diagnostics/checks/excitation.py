"""Inputs that do not excite the rig, though rounding and jitter make it look as if they did.

Such an input is idealised: replaced by the constant or the exact law that it really was. A fit to
that has no information where the data have none, and so promises no small excess cost. An input
is left as it is if the logged values explain the readings better, or if no parameter depends on it.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agents.diagnostics import input_laws
from agents.diagnostics.checks.residuals import correlated_outputs
from agents.diagnostics.columns import Mask, log_likelihood_ratio, quantiles, resolution_of
from agents.diagnostics.finding import Adjustment, Finding
from agents.diagnostics.fitted_log import FittedLog
from agents.diagnostics.input_laws import InputLaw
from agents.diagnostics.wording import describe_names
from gym_taskexp.checks import Array
from gym_taskexp.numerics.differences import jacobian
from gym_taskexp.uncertainty import open_directions

ADD_EXCITATION = (
    "add steps or a dither of its own that show above the noise, as `taskexp design` does"
)
_EVIDENCE = 7.0  # nats
_LEAST_ROWS = 10
_LEAST_FLICKERS = 5
_PROBED_ROWS = 1_000
_MOST_FEATURES = 30


class _IdealInput(NamedTuple):
    values: Array
    description: str
    is_feedback: bool = False
    is_exact: bool = False  # whether the logged input differs from it only by rounding


class Excitation(ABC):
    """The check. A subclass says which parameters its estimator loses with an input.

    With `only_feedback`, it finds nothing unless some input is pure feedback.
    """

    def __init__(self, only_feedback: bool = False) -> None:
        self._only_feedback = only_feedback

    def __call__(self, log: FittedLog) -> Finding | None:
        if log.is_applied.sum() < _LEAST_ROWS:
            return None
        if self._only_feedback and self._idealise(log, only_feedback=True) is None:
            return None
        return self._idealise(log, only_feedback=False)

    @abstractmethod
    def _law_features(self, log: FittedLog) -> dict[str, Array]:
        """Signals beside the outputs that a feedback law may use."""

    @abstractmethod
    def _lost_parameters(self, logged: FittedLog, ideal: FittedLog, is_feedback: bool) -> Mask:
        """The parameters that `ideal` leaves open, and that another experiment could fix."""

    def _leave_open(self, log: FittedLog, parameters: Mask) -> FittedLog:
        """`log`, under a fit that claims no knowledge of `parameters`."""
        return log

    def _idealise(self, log: FittedLog, only_feedback: bool) -> Finding | None:
        idealised = log
        is_lost = np.zeros(log.task.dynamics.size, dtype=bool)
        faults = []
        for j in range(log.task.input_dim):
            ideal = self._ideal_input(idealised, j)
            if ideal is None or (only_feedback and not ideal.is_feedback):
                continue
            trial = _with_input(idealised, j, ideal.values)
            if trial is not idealised and _fits_worse(trial, idealised, ideal.is_exact):
                continue
            lost_here = self._lost_parameters(log, trial, ideal.is_feedback)
            if lost_here.any():
                idealised = trial
                is_lost |= lost_here
                faults.append(ideal.description)
        if not faults:
            return None

        names = describe_names(np.array(log.task.dynamics.parameter_names)[is_lost].tolist())
        fault = f"{'; '.join(faults)}, in {log.describe_sources()}, which leaves open {names}"
        change = "" if idealised is log else " (the fit takes the input as exactly that)"
        adjusted = self._leave_open(idealised, is_lost)
        return Finding(
            warnings=[f"{fault}: {ADD_EXCITATION}"],
            adjustment=Adjustment(adjusted, f"{fault}{change}: {ADD_EXCITATION}"),
        )

    def _ideal_input(self, log: FittedLog, j: int) -> _IdealInput | None:
        if not log.inputs[:, j].any():
            return None
        # An output that feels the input follows it whatever drives it: see `feedthrough`.
        outputs = np.where(input_laws.feedthrough(log)[:, j] == 0, log.outputs, 0.0)
        law = input_laws.fit_law(log, j, outputs, self._law_features(log))
        if law is None or not law.causes:
            return _constant_input(log, j)
        is_feedback = input_laws.is_feedback(log, law)
        if is_feedback and _is_open_loop(log, j, law):
            return None
        description = input_laws.describe_law(log, j, law)
        return _IdealInput(law.values, description, is_feedback, law.is_exact)


class RegressionExcitation(Excitation):
    """For least squares, whose errors are infinite wherever the idealised data say nothing."""

    def _law_features(self, log: FittedLog) -> dict[str, Array]:
        """φ with the inputs held, since a law may feed back a feature, as to cancel gravity."""
        task = log.task
        if task.feature_dim > _MOST_FEATURES:
            return {}
        states = np.nan_to_num(log.outputs[log.is_applied], nan=1.0)
        inputs = np.broadcast_to(log.inputs[0], (len(states), task.input_dim))
        signals = np.vstack([task.dynamics.signals_of(run)[:-1] for run in log.runs])
        points = task.dynamics.layout.function_arguments(states.T, inputs.T, signals)
        values = np.full((task.feature_dim, len(log)), np.nan)
        values[:, log.is_applied] = task.batch_features(np.ascontiguousarray(points))
        values[np.isinf(values)] = np.nan
        return dict(zip(task.feature_names, values, strict=True))

    def _lost_parameters(self, logged: FittedLog, ideal: FittedLog, is_feedback: bool) -> Mask:
        # A feature that is always zero has a warning of its own.
        has_varied = np.diag(logged.posterior.covariates) > 0
        return _undetermined(logged, ideal) & np.tile(has_varied, logged.task.state_dim)


class FilterExcitation(Excitation):
    """For a filter, which can fit the law in place of the rig, and report small errors."""

    def _law_features(self, log: FittedLog) -> dict[str, Array]:
        return dict(zip(log.task.dynamics.signals_read, log.signals.T, strict=True))

    def _lost_parameters(self, logged: FittedLog, ideal: FittedLog, is_feedback: bool) -> Mask:
        is_lost = _undetermined(logged, ideal)
        return is_lost | _confounded_by_feedback(ideal) if is_feedback else is_lost

    def _leave_open(self, log: FittedLog, parameters: Mask) -> FittedLog:
        return without_information(log, parameters)


def without_information(log: FittedLog, parameters: Mask) -> FittedLog:
    """`log` under the same filter's estimate, with unbounded errors for `parameters`."""
    log = log.searched()
    seems_known = parameters & np.isfinite(log.posterior.errors.ravel())
    if not seems_known.any():
        return log
    posterior = copy.copy(log.posterior)
    vars(posterior).pop("uncertainty", None)
    vars(posterior)["covariates"] = posterior.covariates * np.outer(~seems_known, ~seems_known)
    # One parameter of each blind direction is held still, and would now pass for known.
    uncertainty = posterior.uncertainty
    if uncertainty.belief is not None and (posterior.errors.ravel()[seems_known] == 0).any():
        belief = uncertainty.belief._replace(free=log.task.belief.free.reshape(1, -1))
        vars(posterior)["uncertainty"] = replace(uncertainty, belief=belief, blind=None)
    return log.under(posterior)


def _constant_input(log: FittedLog, j: int) -> _IdealInput | None:
    applied = log.inputs[log.is_applied, j]
    jitter = np.std(applied)
    if jitter >= input_laws.negligible_size(log, j):
        return None
    level = np.mean(applied) if abs(np.mean(applied)) > jitter else 0.0
    is_still = jitter <= 1e-9 * input_laws.input_scale(log, j)
    behaviour = "stays at" if is_still else f"only jitters by {jitter:.2g} about"
    description = f"not excited: {log.task.input_names[j]} {behaviour} {level:.4g}"
    return _IdealInput(np.full(len(log), level), description)


def _is_open_loop(log: FittedLog, j: int, law: InputLaw) -> bool:
    """Whether input `j` keeps to a schedule, and does not just flicker on a coarse actuator."""
    logged = log.inputs[:, j]
    is_flickering = _LEAST_FLICKERS <= np.count_nonzero(np.diff(logged)) < len(logged) / 2
    step = resolution_of(logged)
    is_rounded_law = np.abs(law.leftover).max() < 0.75 * step < input_laws.negligible_size(log, j)
    return input_laws.is_set_in_advance(log, j, law) and not (is_flickering and is_rounded_law)


def _with_input(log: FittedLog, j: int, values: Array) -> FittedLog:
    """`log` itself, if input `j` has those values already."""
    if np.allclose(values[log.is_applied], log.inputs[log.is_applied, j], rtol=1e-13, atol=0):
        return log
    inputs = log.inputs.copy()
    inputs[:, j] = values
    return log.with_drive(inputs)


def _fits_worse(ideal: FittedLog, logged: FittedLog, is_exact: bool) -> bool:
    """Whether the part of the input that `ideal` lacks shows in the readings."""
    usual_error = quantiles(np.abs(logged.errors), 0.9)
    floor = np.maximum(np.minimum(logged.noise_std / 10, usual_error), logged.least_error)
    if log_likelihood_ratio(logged.errors, ideal.errors, floor) <= _EVIDENCE:
        return False
    if not is_exact:
        return True
    # The logged input of an exact law betrays the readings' rounding, but nothing larger.
    added_variance = np.nanmean(ideal.errors**2 - logged.errors**2, axis=0)
    return bool((added_variance > logged.resolution**2).any())


def _undetermined(logged: FittedLog, ideal: FittedLog) -> Mask:
    """The parameters that only the input's jitter seemed to fix."""
    errors_before = logged.posterior.errors.ravel()
    errors = ideal.posterior.errors.ravel()
    is_vague = (errors > 3 * errors_before) & (errors > np.abs(ideal.posterior.mean.ravel()))
    is_lost = np.isinf(errors) | is_vague
    # What no experiment can show is not the input's fault. Ask the prior: this fit may be wild.
    blind = logged.prior.uncertainty.blind
    if blind is not None and blind.size:
        shares = np.abs(blind) * np.sqrt(np.abs(np.diag(ideal.posterior.covariates)))[:, None]
        is_blind = (shares > 1e-3 * shares.max(axis=0)).any(axis=1)
        is_lost &= ~(is_blind & np.isinf(errors_before))
    return np.asarray(is_lost)


def _confounded_by_feedback(log: FittedLog) -> Mask:
    """The parameters whose effects on a step cannot be told apart along the log."""
    dynamics = log.task.dynamics.for_runs(log.runs)
    is_free = dynamics.belief.free.ravel()
    if not dynamics.reads_state or dynamics.layout.memory_dim:  # the full states are not known
        return is_free & bool(correlated_outputs(log))
    rows = np.flatnonzero(log.is_applied & ~np.isnan(log.outputs).any(axis=1))[:_PROBED_ROWS]
    table = np.vstack([dynamics.schedule_of(run) for run in log.runs])

    def next_states(offsets: Array) -> Array:
        """For θ at each column of `offsets` from the guess, in units of its spread."""
        thetas = dynamics.belief.mean.reshape(-1, 1) + dynamics.spread[:, None] * offsets
        count = thetas.shape[1]
        states = np.repeat(log.outputs[rows].T, count, axis=1)
        inputs = np.repeat(log.inputs[rows].T, count, axis=1)
        schedule = np.repeat(table[rows], count, axis=0)
        following = dynamics.step(states, inputs, np.tile(thetas, len(rows)), schedule)
        return np.asarray(np.nan_to_num(following).reshape(-1, count))

    steps = np.full(dynamics.size, 1e-5)
    slopes = jacobian(next_states, np.zeros((dynamics.size, 1)), steps, central=False).jacobians[0]
    is_unknown = is_free & (dynamics.belief.precision.ravel() == 0) & slopes.any(axis=0)
    shares = open_directions(slopes.T @ slopes, is_unknown).T * np.linalg.norm(slopes, axis=0)
    return np.asarray((np.abs(shares) > 1e-3).any(axis=0))
