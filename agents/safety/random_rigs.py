"""Rigs drawn from the posterior, on which a run's chance of breaking a bound is counted."""

from __future__ import annotations

import numpy as np

from agents.estimation import Posterior
from agents.safety.draws import parameter_draws
from agents.safety.promise import has_prior, model_to_simulate
from gym_taskexp.checks import Array
from gym_taskexp.sizes import affordable
from gym_taskexp.trajopt.playback import play_back

_REPORTED_DRAWS = 4000
_AT_ONCE = 64  # rigs, which take the integrator's substeps of the stiffest among them


class RandomRigs:
    """Draws of θ, the start and the noise, `widening` times as far out as they fell."""

    def __init__(
        self, posterior: Posterior, count: int, rng: np.random.Generator, widening: float = 1.0
    ) -> None:
        task = self._task = posterior.task
        dynamics = task.dynamics
        widest = max(task.state_dim, len(task.constraint_rows.quantity_names))
        count = affordable(count, 4 * task.horizon * widest)
        self.count = affordable(count, 4 * dynamics.size)

        mean = posterior.mean.reshape(-1, 1)
        self.theta = mean.repeat(self.count, axis=1)
        if posterior.count or has_prior(task):
            theta = mean + widening * (parameter_draws(posterior, rng, self.count) - mean)
            self.theta = theta.clip(dynamics.low[:, None], dynamics.high[:, None])

        starts = task.draw_starts(rng, self.count)
        if dynamics.start_std is not None:
            starts = rng.normal(starts, widening * dynamics.start_std[:, None])
        self._starts = dynamics.full_states(starts)

        noise_std = np.sqrt(model_to_simulate(posterior).noise_var)
        noisy_steps = task.horizon if noise_std.any() else 0
        normals = rng.standard_normal((noisy_steps, *starts.shape))
        self._noise = widening * noise_std[:, None] * normals

    def quantities(self, inputs: Array, rigs: Array | None = None) -> Array:
        """q (H + 1 × quantities × rigs) under `inputs` (H × du), of all rigs by default."""
        rigs = np.arange(self.count) if rigs is None else rigs
        parts = [
            play_back(
                self._task,
                self._starts[:, batch],
                self.theta[:, batch],
                inputs[:, :, None],
                self._task.dynamics.schedule,
                self._noise[:, :, batch],
            )
            for batch in np.array_split(rigs, len(rigs) // _AT_ONCE + 1)
        ]
        return np.concatenate(parts, axis=2)

    def chance(self, inputs: Array) -> float:
        """The share of rigs that break a limit."""
        limits = self._task.constraint_rows.limits
        is_broken = limits.broken_by(self.quantities(inputs).swapaxes(1, 2))
        return float(is_broken.any(axis=(0, 2)).mean())


def chance_of_violation(posterior: Posterior, inputs: Array, rng: np.random.Generator) -> float:
    """A finished design's chance of breaking a bound, on rigs that it has not seen."""
    return RandomRigs(posterior, _REPORTED_DRAWS, rng).chance(inputs)
