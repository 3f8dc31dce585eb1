"""From a start's parameters to values from which a descent is likely to succeed.

A poor model is best fitted by a filter that leans on the readings, and so the noise starts out
large. No one way to begin suits every model, so the starts take several in turn.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.estimation.prediction_error.delay_search import scan_delays
from agents.estimation.prediction_error.levenberg_marquardt import LevenbergMarquardt
from agents.estimation.prediction_error.objective import NegativeLogPosterior
from gym_taskexp.checks import Array
from gym_taskexp.filtering.value_layout import Unknowns
from gym_taskexp.models.base import Model

_SENSOR_SHARE = 0.3  # of each output's squared scale
# How far the two preliminary descents go, in nats.
_RAISED_NOISE_TOLERANCE = 1.0
_HELD_STATE_TOLERANCE = 10.0


class _Recipe(NamedTuple):
    noise_share: float  # of each state's squared scale
    scans_delays: bool
    raises_known_noise: bool
    holds_first_state: bool


_RECIPES = (
    _Recipe(0.1, scans_delays=True, raises_known_noise=False, holds_first_state=True),
    _Recipe(0.003, scans_delays=True, raises_known_noise=True, holds_first_state=False),
    _Recipe(0.1, scans_delays=False, raises_known_noise=False, holds_first_state=False),
    _Recipe(0.003, scans_delays=False, raises_known_noise=True, holds_first_state=True),
)


def warmed_up(optimiser: LevenbergMarquardt, parameters: Array, start_index: int) -> Array:
    recipe = _RECIPES[start_index % len(_RECIPES)]
    likelihood = optimiser.objective.likelihood
    dynamics = likelihood.dynamics
    known_noise = dynamics.known_noise
    large_noise = recipe.noise_share * likelihood.noise_scale
    sensor_var = dynamics.known_sensor_noise
    if sensor_var is None:
        sensor_var = _SENSOR_SHARE * likelihood.scales.outputs**2
    noise_var = large_noise if known_noise is None else known_noise
    values = likelihood.values(Model(parameters, noise_var, sensor_var))

    if recipe.scans_delays:
        values = scan_delays(optimiser.objective, values)
    if recipe.raises_known_noise and known_noise is not None and not dynamics.is_state_measured:
        values[:, likelihood.layout.noise_var] = np.maximum(known_noise, large_noise)
        values = optimiser.minimise(values, _RAISED_NOISE_TOLERANCE).values
        values[:, likelihood.layout.noise_var] = known_noise
    if recipe.holds_first_state and not dynamics.reads_state:
        values = _descend_with_first_state_held(optimiser.objective, values)
    return values


def _descend_with_first_state_held(objective: NegativeLogPosterior, values: Array) -> Array:
    """A wrong model would drive a hidden first state far astray."""
    is_initial = objective.likelihood.layout.is_initial_condition(objective.nuisance)
    if not is_initial.any():
        return values
    unknowns = Unknowns(objective.shared, objective.nuisance[~is_initial])
    optimiser = LevenbergMarquardt(NegativeLogPosterior(objective.likelihood, unknowns))
    return optimiser.minimise(values, _HELD_STATE_TOLERANCE).values
