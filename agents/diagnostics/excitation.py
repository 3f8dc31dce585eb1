"""Inputs that do not excite the rig, though rounding and jitter make it look as if they did.

Such an input is replaced by what it really was: a constant, or an exact function of the other
signals. A fit to that has no information where the data have none, and so no small excess cost.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace

import numpy as np

from agents.diagnostics.case import Case, Finding, Mask, advantage, resolution_of
from agents.diagnostics.regression import left_by, span_of
from agents.diagnostics.residuals import correlations
from agents.estimation import Posterior
from gym_taskexp.checks import Array
from gym_taskexp.information import open_directions

_SMALL = 0.05  # of the input's size, or of what the task allows it
_EVIDENCE = 7.0  # nats
_LEAST_ROWS, _PROBED_ROWS, _MOST_FEATURES = 10, 1_000, 30


def idle_inputs(case: Case, only_feedback: bool = False) -> Finding | None:
    if case.is_applied.sum() < _LEAST_ROWS:
        return None
    task, now, said = case.task, case, []
    lost = np.zeros(task.dynamics.size, dtype=bool)
    low, high, _ = task.limits
    allowed = np.minimum((high - low) / 2, math.sqrt(task.power or math.inf))
    for j, name in enumerate(task.input_names):
        u = case.inputs[:, j]
        reach = max(np.sqrt(np.mean(u**2)), np.nan_to_num(allowed[j], posinf=0.0))
        if not u.any() or (found := _cause(now, j, _SMALL * reach)) is None:
            continue
        ideal, causes, is_rounding = found
        is_feedback = not set(causes) <= set(task.input_names)
        if only_feedback and not is_feedback:
            continue
        trial = now.changed(
            inputs=np.where(np.arange(task.input_dim) == j, ideal[:, None], now.inputs)
        )
        if np.allclose(ideal[case.is_applied], u[case.is_applied], rtol=1e-13, atol=0):
            trial = now
        elif not is_rounding and advantage(now.errors, trial.errors, now.noise() / 10) > _EVIDENCE:
            continue
        own = _lost(case, trial.posterior)
        if is_feedback and not task.dynamics.is_regression:
            own |= _lost_to_feedback(trial)
        if own.any():
            lost |= own
            now, jitter = trial, np.std((u - ideal)[case.is_applied])
            said.append(_describe(case, name, causes, ideal[0], jitter * (jitter > 1e-9 * reach)))
    if not said:
        return None
    if not task.dynamics.is_regression:
        now = _forgetting(now, lost)
    names = np.array(task.dynamics.parameter_names)[lost]
    listed = ", ".join(names[:6]) + f" and {len(names) - 6} more" * (len(names) > 6)
    return Finding(
        now,
        f"{'; '.join(said)}, in {case.sources}, which leaves open {listed}: add steps or a dither "
        "of its own that show above the noise, as `taskexp design` does",
    )


def unseen_features(posterior: Posterior) -> list[str]:
    """What least squares leaves open. A filter's fit says this among its `troubles`."""
    task = posterior.task
    if not task.dynamics.is_regression:
        return []
    names, is_open = np.array(task.feature_names), np.isinf(posterior.errors).any(axis=0)
    is_zero, lines = np.diag(posterior.covariates) == 0, []
    fix = "record a run from `taskexp design`, or give Prior(known=...)"
    if unseen := ", ".join(names[is_open & is_zero]):
        lines.append(f"not excited: {unseen} (always zero), so the effect is unknown: {fix}")
    if tied := ", ".join(names[is_open & ~is_zero]):
        lines.append(f"not excited apart: {tied} only ever moved together: {fix}")
    if posterior.count <= task.belief.free.sum(axis=1).max():
        lines.append(f"{posterior.count} transitions are too few to measure the noise: record more")
    return lines


def _cause(case: Case, j: int, small: float) -> tuple[Array, list[str], bool] | None:
    """Input `j` without its small own part, what the rest follows, and if that part is rounding."""
    task, u = case.task, case.inputs[:, j]
    names = [*task.output_names, *task.input_names[:j]]
    signals = np.hstack([case.outputs, case.inputs[:, :j]])
    if task.dynamics.is_regression and task.feature_dim <= _MOST_FEATURES:
        signals, names = np.hstack([signals, _state_features(case)]), [*names, *task.feature_names]
    rows = case.is_applied & ~np.isnan(signals).any(axis=1)
    own = spread = np.std(u[case.is_applied])
    if rows.sum() > 3 * len(names) + 10:
        own = np.std(left_by(span_of(signals[rows]), u[rows]))
    if own >= 0.5 * spread or spread <= 1e-12 * small:
        level = np.mean(u[case.is_applied])
        return (
            (np.full(len(u), level * (abs(level) > spread)), [], False) if spread < small else None
        )
    if own >= small:
        return None
    columns = np.column_stack([np.ones(len(u)), signals])
    weights = _fewest_weights(columns[rows], u[rows])
    ideal = columns[:, weights != 0] @ weights[weights != 0]
    # The rig's controller saw the outputs before they were rounded for the log.
    steps = weights[1 : 1 + task.output_dim] * case.resolution
    rounding = math.hypot(*steps, resolution_of(u)) / math.sqrt(12)
    causes = [name for name, weight in zip(names, weights[1:], strict=True) if weight]
    return np.where(np.isnan(ideal), u, ideal), causes, bool(own < 1.5 * rounding)


def _state_features(case: Case) -> Array:
    """φ with the inputs held, since a law may feed back a feature, as in cancelling gravity."""
    held = [replace(run, inputs=0 * run.inputs + case.inputs[0]) for run in case.runs]
    rows = (np.vstack([run.states[:-1].T, run.inputs.T]) for run in held)
    values = np.full((len(case.steps), case.task.feature_dim), np.nan)
    points = np.hstack(list(rows))
    with np.errstate(all="ignore"):
        values[case.is_applied] = case.task.batch_features(np.nan_to_num(points, nan=1.0)).T
    return np.where(np.isfinite(values), values, np.nan)


def _fewest_weights(columns: Array, target: Array) -> Array:
    """Least squares on as few columns as will do, the earliest of equals."""
    lengths = np.linalg.norm(columns, axis=0) + 1e-300
    factor = np.asarray(np.linalg.qr(np.column_stack([columns / lengths, target]), mode="r"))

    def solved(kept: Mask) -> tuple[Array, float]:
        weights = np.zeros(len(kept))
        weights[kept] = np.linalg.lstsq(factor[:, :-1][:, kept], factor[:, -1], rcond=1e-10)[0]
        return weights / lengths, float(np.sum((factor @ np.append(weights, -1.0)) ** 2))

    kept = np.ones(len(lengths), dtype=bool)
    enough = solved(kept)[1] * (1 + (25 + len(kept)) / len(target)) + 1e-20 * target @ target
    for i in reversed(range(len(kept))):
        kept[i] = False
        kept[i] = not kept.any() or solved(kept)[1] > enough
    return solved(kept)[0]


def _lost(case: Case, ideal: Posterior) -> Mask:
    """The parameters that only the jitter seemed to fix, and that another experiment could."""
    logged = case.posterior
    before, after = logged.errors.ravel(), ideal.errors.ravel()
    is_lost = np.isinf(after) | ((after > 3 * before) & (after > np.abs(ideal.mean.ravel())))
    is_lost &= np.resize(np.diag(logged.covariates) > 0, len(is_lost)) | (
        not ideal.task.dynamics.is_regression
    )
    blind = case.prior.uncertainty.blind  # at the guess, since this estimate may be wild
    if blind is not None and blind.size:
        moves = np.abs(blind) * np.sqrt(np.abs(np.diag(ideal.covariates)))[:, None]
        is_lost &= ~((moves > 1e-3 * moves.max(axis=0)).any(axis=1) & np.isinf(before))
    return np.asarray(is_lost)


def _lost_to_feedback(case: Case) -> Mask:
    """A filter can fit the law in place of the rig, with small errors: its own word is no proof."""
    dynamics, is_free = case.task.dynamics, case.task.belief.free.ravel()
    if not dynamics.reads_state or dynamics.layout.memory_dim:
        return is_free & bool(correlations(case))
    rows = np.flatnonzero(case.is_applied & ~np.isnan(case.outputs).any(axis=1))[:_PROBED_ROWS]
    size, guess = dynamics.size, dynamics.belief.mean.ravel()
    thetas = guess[:, None] + 1e-5 * dynamics.spread[:, None] * np.eye(size, size + 1)
    points = (np.repeat(part[rows].T, size + 1, axis=1) for part in (case.outputs, case.inputs))
    moved = dynamics.step(next(points), next(points), np.tile(thetas, len(rows)))
    moved = np.nan_to_num(moved).reshape(-1, size + 1)
    slopes = (moved[:, :-1] - moved[:, -1:]) / 1e-5
    is_unknown = is_free & (dynamics.belief.precision.ravel() == 0) & slopes.any(axis=0)
    shares = open_directions(slopes.T @ slopes, is_unknown).T * np.linalg.norm(slopes, axis=0)
    return np.asarray((np.abs(shares) > 1e-3).any(axis=0))


def _forgetting(case: Case, lost: Mask) -> Case:
    """The case, with no information on those `lost` parameters that still seem to be known."""
    if (is_known := lost & np.isfinite(case.posterior.errors.ravel())).any():
        posterior = copy.copy(case.posterior)
        vars(posterior).pop("uncertainty", None)
        vars(posterior)["covariates"] = posterior.covariates * np.outer(~is_known, ~is_known)
        case.posterior = posterior
    return case


def _describe(case: Case, name: str, causes: list[str], level: float, jitter: float) -> str:
    if not causes:
        how = f"only jitters by {jitter:.2g} about" if jitter else "stays at"
        return f"not excited: {name} {how} {level:.4g}"
    within = f", to within {jitter:.2g}" if jitter else ""
    if set(causes) <= set(case.task.input_names):
        return f"not excited apart: {', '.join(causes)}, {name} only ever moved together{within}"
    return f"not excited apart: {name} is pure feedback of {', '.join(causes)}{within}"
