"""Margins z σₖ, by which an episode breaks a limit no more often than the task's `risk`.

The controller keeps its own prediction of each row k below −z σₖ. So the row is broken when the
error of that prediction exceeds the margin. The error has two parts:

    eₖ   what the filter cannot know when the input is chosen, from the noise and from θ's error.
         It is linear in those, so thousands of draws cost little:  var eₖ = gₖᵀ C gₖ + the noise's.
    vₖ   what the controller sees coming, and lacks the time or the input to prevent, and what is
         not linear. It is measured on whole episodes under some of the same draws.

σₖ² is the variance of their sum. The rows' errors are far from independent, so z is read from the
largest standardised error of each draw, among the rows that come near their limits.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtr, ndtri

from gym_taskexp.checks import Array
from gym_taskexp.control.evaluation.scenarios import Scenarios, draw_scenarios
from gym_taskexp.control.mpc.controller import PredictiveController
from gym_taskexp.control.mpc.episodes import LinearStep, closed_loop, linearised_episode
from gym_taskexp.models.base import Model
from gym_taskexp.numerics.linalg import covariance_root
from gym_taskexp.sizes import affordable

_DRAWS = 2_048
_FIRST_EPISODES = 6
_MOST_EPISODES = 64
_SHARE_OF_RISK = 0.7  # which leaves room for the errors of this method
_RESOLVED_CHANCE = 0.03  # the least that the draws can measure
_LEAST_DEVIATION = 1e-4  # of a row's unit, for the solver's own error
_MATTERS = 1.05  # the growth of σ at which v is worth more episodes
_MOST_SHORTFALL = 0.1  # of a row's unit, unless its margin is larger
_FADING = 2.0  # time constants in an episode
_NEIGHBOURS = 7  # steps whose v are pooled
_MOST_OF_RANGE = 0.45  # or the margins of a low and a high would cross


class Draws(NamedTuple):
    """Errors of the uncertain parameters (one column a draw), and as many scenarios."""

    parameter_errors: Array
    scenarios: Scenarios


def with_margins(
    controller: PredictiveController, covariance: Array, rng: np.random.Generator, effort: float
) -> PredictiveController:
    """`controller`, which has no margins yet, with those for θ's `covariance` and its noise."""
    task = controller.task
    if not task.has_constraints:
        return controller
    variances = covariance.diagonal()
    episode = linearised_episode(controller, variances)
    draws = _draw(controller, covariance, rng)
    errors = prediction_errors(controller, episode, draws)
    points = np.array([step.point for step in episode])[:, :, None]
    slack = _controlled_rows(controller, points, controller.tuning.theta)[:, :, 0]
    controller = _calibrated(controller, errors, np.zeros_like(slack), slack, rng)

    more_episodes = min(round(effort * controller.affordable_rollouts / 2), _MOST_EPISODES)
    for count in (_FIRST_EPISODES, max(more_episodes, _FIRST_EPISODES)):
        earlier = controller.tuning.deviations[:-1]
        shortfall, slack = _measured(controller, variances, draws, errors, count)
        controller = _calibrated(controller, errors, shortfall, slack, rng)
        if not (np.hypot(earlier, shortfall) > _MATTERS * earlier).any():
            break
    return controller


def prediction_errors(
    controller: PredictiveController, episode: list[LinearStep], draws: Draws
) -> Array:
    """e (H + 1 × rows × draws). It is linear in the draws: for unit errors in θ, it gives gₖ."""
    task = controller.task
    dx = task.state_dim
    first_parameter = task.dynamics.layout.full_state_dim + task.input_dim
    load_directions = controller.tuning.load_directions
    reads_input = task.constraint_rows.reads_input
    parameter_errors, (starts, noise, sensor_noise) = draws

    def effect(slopes: Array, state_errors: Array) -> Array:
        return slopes[:, :dx] @ state_errors + slopes[:, first_parameter:] @ parameter_errors

    state_errors = starts - task.dynamics.start_moments[0][:, None]
    load_errors = np.zeros((load_directions.shape[1], starts.shape[1]))
    errors = np.empty((len(episode), len(reads_input), starts.shape[1]))
    for h, step in enumerate(episode):
        errors[h] = effect(step.rows, state_errors)
        if h == task.horizon:
            break
        innovations = effect(step.sensor, state_errors)
        if sensor_noise.size:
            innovations += sensor_noise[h]
        state_errors = state_errors - step.gain[:dx] @ innovations
        load_errors -= step.gain[dx:] @ innovations
        # A row that reads the input is decided after this step's reading.
        errors[h, reads_input] = effect(step.rows[reads_input], state_errors)
        state_errors = effect(step.dynamics[:dx], state_errors) + noise[h]
        state_errors += load_directions @ load_errors
    return np.where(np.isfinite(errors), errors, 0.0)


def _draw(controller: PredictiveController, covariance: Array, rng: np.random.Generator) -> Draws:
    task = controller.task
    tuning = controller.tuning
    count = affordable(_DRAWS, 4 * task.horizon * len(task.constraint_rows), least=64)
    model = Model(tuning.theta, tuning.noise_var, tuning.sensor_var)
    scenarios = draw_scenarios(task, model, rng, count)
    uncertain = np.flatnonzero(covariance.diagonal())
    root = covariance_root(covariance[np.ix_(uncertain, uncertain)])
    errors = root @ rng.standard_normal((len(uncertain), scenarios.starts.shape[1]))

    # The first draw is the quiet one, which shows what is broken even without errors.
    for part in (errors, scenarios.noise, scenarios.sensor_noise):
        part[..., 0] = 0.0
    scenarios.starts[:, 0] = task.dynamics.start_moments[0]
    return Draws(errors, scenarios)


def _measured(
    controller: PredictiveController, variances: Array, draws: Draws, errors: Array, count: int
) -> tuple[Array, Array]:
    """From whole episodes, at each step and row: what v adds to σ, and the highest c + z σ − e."""
    dynamics = controller.task.dynamics
    chosen = slice(1 + count)
    scenarios = Scenarios(*(part[..., chosen] for part in draws.scenarios))
    theta = np.repeat(controller.tuning.theta[:, None], scenarios.starts.shape[1], axis=1)
    theta[variances > 0] += draws.parameter_errors[:, chosen]
    theta = theta.clip(dynamics.low[:, None], dynamics.high[:, None])
    points = np.array([points for points, _ in closed_loop(controller, theta, scenarios)])

    foreseen = _controlled_rows(controller, points, theta) - errors[:, :, chosen]
    foreseen += controller.tuning.margins[:-1, :, None]
    unavoidable = np.maximum(foreseen[:, :, :1], 0.0)
    # An episode that has run away shows that the margin is too small, but not by how much.
    tuning = controller.tuning
    most = np.maximum(tuning.margins.max(axis=0), _MOST_SHORTFALL * tuning.row_units)
    shortfalls = (foreseen[:, :, 1:] - unavoidable).clip(0, most[:, None])
    # A Gaussian's upper half has E v⁴ = 1.5 σ⁴. This moment gives a rare large v its due.
    variance = np.sqrt(_pooled(shortfalls**4) / 1.5)
    # An error in θ is in both e and v. The upper half of v has half of their covariance.
    covariance = 2 * _pooled(shortfalls * errors[:, :, chosen][:, :, 1:])
    return _lingering(np.sqrt(variance + 2 * covariance)), foreseen.max(axis=2)


def _lingering(values: Array) -> Array:
    """`values`, of which each fades slowly. Or the rig would rush at a limit as its margin fell."""
    fading = np.exp(-_FADING * np.arange(len(values)) / len(values))[:, None]
    return np.asarray(np.maximum.accumulate(values / fading) * fading)


def _pooled(values: Array) -> Array:
    """The mean over the draws and the neighbouring steps, or 0 if that is negative."""
    return np.asarray(uniform_filter1d(values.mean(axis=2), _NEIGHBOURS, axis=0).clip(0))


def _controlled_rows(controller: PredictiveController, points: Array, theta: Array) -> Array:
    """c along episodes. It is −inf where no input can change it, or an episode has diverged."""
    rows = controller.task.constraint_rows
    values = rows.along(points, theta)
    values[0, ~rows.reads_input] = -np.inf
    return np.where(np.isfinite(values), values, -np.inf)


def _calibrated(
    controller: PredictiveController,
    errors: Array,
    shortfall: Array,
    slack: Array,
    rng: np.random.Generator,
) -> PredictiveController:
    """With σ and z from e's draws, what v adds, and how near each row comes to its margin."""
    task = controller.task
    independent = np.hypot(shortfall, _LEAST_DEVIATION * controller.tuning.row_units)
    deviations = np.hypot(np.sqrt(np.mean(errors**2, axis=2)), independent)
    distances = np.maximum(-slack / deviations, 0.0)
    risk = _SHARE_OF_RISK * task.risk
    is_near = distances < 5.0
    near_errors = errors[is_near]
    near_errors += independent[is_near, None] * rng.standard_normal(near_errors.shape)
    scores = near_errors / deviations[is_near, None] - distances[is_near, None]
    confidence = _confidence(scores, risk)

    # On another course, a row may bind where it does not on this one. It then has its largest σ.
    largest = deviations.max(axis=0)
    deviations = np.where(-slack > 2 * confidence * largest, largest, deviations)
    low, high = task.constraint_rows.limits
    ranges = np.repeat(high - low, np.isfinite(low).astype(int) + np.isfinite(high))
    deviations = np.minimum(np.vstack([deviations, largest]), _MOST_OF_RANGE * ranges / confidence)
    return controller.retuned(deviations=deviations, confidence=np.array(confidence))


def _confidence(scores: Array, risk: float) -> float:
    """The z that the largest of a draw's `scores` (rows × draws) exceeds with a chance of `risk`.

    A rarer chance than the draws resolve is extrapolated: they count as n independent errors, and
    n grows in proportion to z, as it does for the peaks of a rough process.
    """
    of_one_row = max(-float(ndtri(risk)), 0.1)
    if not len(scores):
        return of_one_row
    chance = max(risk, _RESOLVED_CHANCE)
    resolved = float(np.quantile(scores.max(axis=0), 1 - chance))
    if risk == chance or resolved < 1:
        return max(resolved, of_one_row)
    count = chance / ndtr(-resolved)
    growth = -ndtri(risk / count) / resolved
    count = np.clip(count * growth if count > 1.2 else count, 1, len(scores))
    return -float(ndtri(risk / count))
