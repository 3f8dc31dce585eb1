"""The moments of linear systems under linear feedback, and so their exact cost."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.linear.controllers import LinearLaw
from gym_taskexp.control.linear.coordinates import DeviationCoordinates
from gym_taskexp.control.linear.state_space import StateSpace, at_step
from gym_taskexp.models.base import Model
from gym_taskexp.numerics.linalg import transposed

CLEAR = 7.0  # standard deviations from a bound, beyond which an input stays on its side


def second_moments(
    dynamics: Array, gains: Array, start_moment: Array, noise_var: Array
) -> Iterator[Array]:
    """E[z zᵀ] at each step, under the state feedback u = Kₕ s with no bounds.

    `dynamics` is one D, or one for each step.
    """
    size, width = dynamics.shape[-2:]
    dynamics = np.broadcast_to(dynamics, (len(gains), size, width))
    noise = np.diag(np.pad(noise_var, (0, size - len(noise_var))))
    policy = np.eye(width, size)
    state_moment = start_moment
    for step_dynamics, gain in zip(dynamics, gains, strict=True):
        policy[size:] = gain
        moment = policy @ state_moment @ policy.T
        yield moment
        state_moment = step_dynamics @ moment @ step_dynamics.T + noise


class LinearLoop:
    """A stack of systems, one for each of `models`, under one `LinearLaw`.

    The loop's state is q = [s, u, x̂]. A step is three linear maps of it: `correction` takes in the
    reading, `feedback` sets u, and `transition` moves the system and the estimate on. A law that
    `sees_state` acts on s itself, so q has no x̂ and there is no correction.

    transitions: systems × steps × q × q, with one step if all are alike.
    z, inputs, estimate: the slices of q that are [s, u], u and x̂.
    gain_columns: the entries of q that the law's gains multiply.
    """

    def __init__(
        self,
        coordinates: DeviationCoordinates,
        systems: StateSpace,
        models: Sequence[Model],
        law: LinearLaw,
        sees_state: bool,
    ) -> None:
        count, steps, size, width = systems.dynamics.shape
        steps = max(steps, len(law.dynamics))
        first_estimate = np.zeros(0) if sees_state else law.start
        total = width + len(first_estimate)
        self.weights = coordinates.weights
        self.law = law
        self.sees_state = sees_state
        self.z = slice(width)
        self.inputs = slice(size, width)
        self.estimate = slice(width, total)
        one = size - 1
        self.gain_columns = np.arange(size) if sees_state else np.r_[self.estimate, one]

        first_input = np.zeros(width - size)
        self._start_mean = np.concatenate([coordinates.start_mean, first_input, first_estimate])
        self._start_covariance = np.zeros((total, total))
        self._start_covariance[:size, :size] = coordinates.start_covariance

        self.transitions = np.zeros((count, steps, total, total))
        self.transitions[..., :size, :width] = systems.dynamics
        self._noise = np.zeros((count, total, total))
        states = np.arange(len(models[0].noise_var))
        self._noise[:, states, states] = [model.noise_var for model in models]

        dy = law.sensor.shape[1]
        self._sensor_var = np.array([np.broadcast_to(model.sensor_var, dy) for model in models])
        self._innovations = np.zeros((count, steps, dy, total))  # y less its prediction, from q
        if not sees_state:
            predicted_from = np.r_[self.gain_columns, self.inputs]
            self.transitions[..., self.estimate, predicted_from] = law.dynamics
            self._innovations[..., :size] = systems.sensor
            self._innovations[..., self.gain_columns] -= law.sensor

    def transition(self, h: int) -> Array:
        """For each system, the map that takes q on to the next step."""
        return at_step(self.transitions, h)

    def correction(self, h: int) -> tuple[Array, Array]:
        """For each system, the map that a reading applies to q, and the covariance that it adds."""
        dy, total = self._innovations.shape[-2:]
        gain = np.zeros((total, dy))
        gain[self.estimate] = self.law.filter_gains[h]
        noise = gain * self._sensor_var[:, None] @ gain.T
        return np.eye(total) + gain @ at_step(self._innovations, h), noise

    def feedback(self, gain: Array) -> Array:
        """The map that sets u in q."""
        feedback = np.eye(len(self._start_mean))
        feedback[self.inputs] = 0.0
        feedback[self.inputs, self.gain_columns] = gain
        return feedback

    def moments(self, gains: Array) -> Iterator[tuple[Array, Array]]:
        """E[q qᵀ] of each system at each step, before `gains` set the input and after."""
        first = self._start_covariance + np.outer(self._start_mean, self._start_mean)
        before = np.broadcast_to(first, self._noise.shape)
        transposes = transposed(self.transitions).copy()  # contiguous, for speed
        for h, gain in enumerate(gains):
            if not self.sees_state:
                correction, noise = self.correction(h)
                before = correction @ before @ transposed(correction) + noise
            feedback = self.feedback(gain)
            after = feedback @ before @ feedback.T.copy()
            yield before, after
            before = self.transition(h) @ after @ at_step(transposes, h) + self._noise

    def cost_within(self, low: Array, high: Array, clear: float) -> float | None:
        """The first system's cost with clipped inputs, or None if chance decides when they clip.

        It does if an input's mean is within `clear` standard deviations of a bound.
        """
        mean = self._start_mean
        covariance = self._start_covariance
        total = 0.0
        for h, weights in enumerate(self.weights):
            if not self.sees_state:
                corrections, noises = self.correction(h)
                mean = corrections[0] @ mean
                covariance = corrections[0] @ covariance @ corrections[0].T + noises[0]
            feedback = self.feedback(self.law.gains[h])
            mean = feedback @ mean
            covariance = feedback @ covariance @ feedback.T
            if not self._clip(mean, covariance, low, high, clear):
                return None
            total += mean[self.z] @ weights @ mean[self.z]
            total += np.vdot(weights, covariance[self.z, self.z])
            transition = self.transition(h)[0]
            mean = transition @ mean
            covariance = transition @ covariance @ transition.T + self._noise[0]
        return float(total)

    def _clip(self, mean: Array, covariance: Array, low: Array, high: Array, clear: float) -> bool:
        """Clip, in place, each input that is surely beyond a bound. Return False if one may be."""
        margin = clear * np.sqrt(np.abs(covariance.diagonal()[self.inputs]))
        least = mean[self.inputs] - margin
        most = mean[self.inputs] + margin
        is_saturated = (most <= low) | (least >= high)
        may_saturate = (least < low) | (most > high)
        if (may_saturate & ~is_saturated).any():
            return False
        if is_saturated.any():
            saturated = self.inputs.start + np.flatnonzero(is_saturated)
            mean[self.inputs] = mean[self.inputs].clip(low, high)
            covariance[saturated] = 0.0
            covariance[:, saturated] = 0.0
        return True
