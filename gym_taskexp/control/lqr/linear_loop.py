"""Linear plants under a `LinearLaw`: the exact cost, and the gains that suit many plants at once.

The loop's state is q = [s, u, the law's x]. A law that reads the state exactly has no x of its own.
Plants, and all that depends on them, are stacked along the first axis.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.control.lqr.controllers import LinearLaw
from gym_taskexp.control.lqr.coordinates import Frame
from gym_taskexp.control.lqr.linearisation import Plant
from gym_taskexp.control.robust_loss import knee_of, weights_of
from gym_taskexp.models.base import Model

_CLEAR = 7.0  # standard deviations from a bound, beyond which an input stays on its side
_SWEEPS = 8
_SETTLED = 0.03  # a sweep's gain, as a share of all that was gained


class LinearLoop:
    def __init__(
        self,
        frame: Frame,
        plants: Plant,
        models: Sequence[Model],
        law: LinearLaw,
        is_direct: bool = False,
    ) -> None:
        self.frame, self.law, self.gains = frame, law, law.gains.copy()
        size, (count, _, width) = frame.states + 1, plants.dynamics.shape
        own = 0 if is_direct else len(law.start)
        self.inputs, self.own, total = slice(size, width), slice(width, None), width + own
        # Where the gains' columns are in q, and what the law's own matrices act on.
        self.read = np.arange(size) if is_direct else np.append(np.arange(width, total), size - 1)
        self.move, self.noise = np.zeros((2, count, total, total))
        self.move[:, :size, :width] = plants.dynamics
        states = np.arange(len(models[0].noise_var))
        self.noise[:, states, states] = [model.noise_var for model in models]
        self.mean = np.concatenate([frame.start_mean, np.zeros(width - size), law.start[:own]])
        self.error = np.zeros((count, len(law.sensor), total))
        self.sensor_var = np.array([m.sensor_var + np.zeros(len(law.sensor)) for m in models])
        if own:
            self.move[:, self.own, np.append(self.read, np.arange(size, width))] = law.dynamics
            self.error[:, :, :size] = plants.sensor
            self.error[:, :, self.read] -= law.sensor
        self.is_direct, self.width = is_direct, width

    def cost_within(self, low: Array, high: Array) -> float | None:
        """The first plant's cost; None if chance decides whether an input meets a bound."""
        total, inputs, width = 0.0, self.inputs, self.width
        mean, covariance = self.mean, self._first_covariance()[0]
        for h, weights in enumerate(self.frame.weights):
            if not self.is_direct:
                sense, noise = (part[0] for part in self._sensing(h))
                mean, covariance = sense @ mean, sense @ covariance @ sense.T + noise
            act = self._acting(h)
            mean, covariance = act @ mean, act @ covariance @ act.T
            reach = _CLEAR * np.sqrt(np.abs(covariance.diagonal()[inputs]))
            least, most = mean[inputs] - reach, mean[inputs] + reach
            is_pinned = (most <= low) | (least >= high)
            if (((least < low) | (most > high)) & ~is_pinned).any():
                return None
            if is_pinned.any():
                pinned = inputs.start + np.flatnonzero(is_pinned)
                mean[inputs] = mean[inputs].clip(low, high)
                covariance[pinned] = covariance[:, pinned] = 0.0
            total += mean[:width] @ weights @ mean[:width]
            total += np.vdot(weights, covariance[:width, :width])
            mean = self.move[0] @ mean
            covariance = self.move[0] @ covariance @ self.move[0].T + self.noise[0]
        return float(total)

    def least_mean_gains(self) -> Array:
        """Improve one step's gains at a time, from the last back. No change raises the mean."""
        knee, gained, shares = None, 0.0, np.ones(len(self.move))
        for _ in range(_SWEEPS):
            moments, costs = np.empty((len(self.gains), *self.move.shape)), 0.0
            for h, (before, after) in enumerate(self._moments()):
                moments[h] = before
                costs += np.tensordot(after[:, : self.width, : self.width], self.frame.weights[h])
            knee = knee or knee_of(np.asarray(costs))
            shares[:] = np.where(shares > 0, weights_of(np.asarray(costs), knee), 0.0)
            # A plant that is lost counts for nothing, and must not leave NaN in the sums.
            self.move[shares == 0] = moments[:, shares == 0] = 0.0
            gain = self._sweep(moments, shares)
            gained += gain
            if not gain > _SETTLED * gained:
                break
        return self.gains

    def _sweep(self, moments: Array, shares: Array) -> float:
        """How much the weighted sum of the costs fell."""
        inputs, width, fall = self.inputs, self.width, 0.0
        moments = moments[..., self.read]
        moments *= shares[:, None, None]
        seen = moments[:, :, self.read]
        inverses, value = _inverse(seen.sum(axis=1)), np.zeros_like(self.move)
        for h in reversed(range(len(self.gains))):
            value[:, :width, :width] += self.frame.weights[h]
            slope = ((value[:, inputs] @ self._acting(h)) @ moments[h]).sum(axis=0)
            prices = value[:, inputs, inputs]
            mean_price = np.tensordot(shares, prices, 1)
            if not (np.isfinite(slope).all() and np.linalg.slogdet(mean_price)[0] > 0):
                return np.nan
            step = np.linalg.solve(mean_price, slope @ inverses[h])
            bend, descent = (
                np.vdot((prices @ step @ seen[h]).sum(axis=0), step),
                np.vdot(slope, step),
            )
            if bend > 0:
                self.gains[h] -= descent / bend * step
                fall += descent**2 / bend
            act = self._acting(h)
            onward = (act if self.is_direct else act @ self._sensing(h)[0]) @ self.move
            value = onward.swapaxes(1, 2) @ value @ onward
        return fall

    def _moments(self) -> Iterator[tuple[Array, Array]]:
        """E[q qᵀ] at each step, before the input is chosen and after."""
        moment = self._first_covariance() + np.outer(self.mean, self.mean)
        backward = self.move.swapaxes(1, 2).copy()
        for h in range(len(self.gains)):
            if not self.is_direct:
                sense, noise = self._sensing(h)
                moment = sense @ moment @ sense.swapaxes(1, 2) + noise
            act = self._acting(h)
            after = act @ moment @ act.T.copy()
            yield moment, after
            moment = self.move @ after @ backward + self.noise

    def _first_covariance(self) -> Array:
        covariance, size = np.zeros_like(self.move), self.inputs.start
        covariance[:, :size, :size] = self.frame.start_covariance
        return covariance

    def _sensing(self, h: int) -> tuple[Array, Array]:
        """The change that a reading makes to q, and the covariance that its noise adds."""
        gain = np.zeros((len(self.mean), self.error.shape[1]))
        gain[self.own] = self.law.corrections[h]
        return np.eye(len(gain)) + gain @ self.error, gain * self.sensor_var[:, None] @ gain.T

    def _acting(self, h: int) -> Array:
        act = np.eye(len(self.mean))
        act[self.inputs] = 0.0
        act[self.inputs, self.read] = self.gains[h]
        return act


def _inverse(moments: Array) -> Array:
    """Pseudo-inverses at unit diagonal. Gains stay as they are where the state never goes."""
    diagonal = np.einsum("hii->hi", moments)
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    scale = scale[:, :, None] * scale[:, None]
    return np.linalg.pinv(np.nan_to_num(moments * scale), 1e-9, hermitian=True) * scale
