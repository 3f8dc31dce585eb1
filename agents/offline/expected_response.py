"""What a run should show: the estimate's response, and a band from draws of the posterior."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agents.estimation import Posterior
from agents.safety.draws import parameter_draws
from agents.safety.promise import is_noise_known
from gym_taskexp.checks import Array
from gym_taskexp.models.rollout import replay
from gym_taskexp.sizes import affordable

_DRAWS = 200
_LEAST_DRAWS = 20
_TAIL = 0.025  # on each side of the band


class ExpectedResponse(NamedTuple):
    """Outputs and states (H + 1 × their number), each with the low and high edges of its band."""

    outputs: Array
    band: Array
    states: Array
    state_band: Array


def expected_response(
    posterior: Posterior, inputs: Array, rng: np.random.Generator
) -> ExpectedResponse:
    """The bands allow for the parameters, the start, and the noise once that is known."""
    task = posterior.task
    dynamics = task.dynamics
    model = posterior.model
    count = affordable(_DRAWS, 4 * task.horizon * max(task.state_dim, task.output_dim))
    count = affordable(count, 10 * dynamics.size * dynamics.blocks[1], min(count, _LEAST_DRAWS))
    noise_scale = 1.0 if is_noise_known(posterior) else 0.0
    noise_std = noise_scale * np.sqrt(np.atleast_1d(model.noise_var))[:, None]
    sensor_std = noise_scale * np.sqrt(np.atleast_1d(model.sensor_var))[:, None]

    parameters = parameter_draws(posterior, rng, count)
    starts = dynamics.draw_starts(rng, count)
    noise = noise_std * rng.standard_normal((task.horizon, *starts.shape))
    mean_start = dynamics.full_states(dynamics.start_moments[0][:, None])
    with np.errstate(all="ignore"):
        nominal = replay(dynamics, model.parameters, mean_start, inputs[:, :, None])
        drawn = replay(
            dynamics, parameters, dynamics.full_states(starts), inputs[:, :, None], noise
        )
        readings = drawn.outputs + sensor_std * rng.standard_normal(drawn.outputs.shape)
    return ExpectedResponse(
        outputs=nominal.outputs[:, :, 0],
        band=_band(readings),
        states=nominal.states[:, :, 0],
        state_band=_band(drawn.states),
    )


def _band(draws: Array) -> Array:
    """The edges that hold 95% of the last axis. A draw that has diverged may be on either side."""
    outside = max(round(_TAIL * (draws.shape[-1] + 1)) - 1, 0)
    low = np.sort(np.where(np.isnan(draws), -np.inf, draws))[..., outside]
    high = np.sort(np.where(np.isnan(draws), np.inf, draws))[..., -1 - outside]
    return np.array([low, high])
