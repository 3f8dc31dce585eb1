"""The controller's filter: the library's nonlinear one, on [x, uncertain parameters, loads].

It is Schmidt's *consider* filter. The parameters' error makes the state uncertain, so that even a
model with no process noise heeds its sensors. But no reading changes their estimate or their
covariance. So the gain never dies away in service, and a fault of the rig cannot spoil the model.

The loads b of `offset_free` are a random walk, and x' = f(x, u) + G b. To the bank they are further
parameters, which the model does not read.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from gym_taskexp.checks import Array
from gym_taskexp.compile import Handle, inner_kernel, raise_pending, routine
from gym_taskexp.control.linear.disturbance import learning_steps
from gym_taskexp.control.mpc.tuning import Tuning, considered
from gym_taskexp.filtering.kalman import predict_covariance
from gym_taskexp.filtering.nonlinear import FilterBank, new_bank, predict, update
from gym_taskexp.models.layout import set_schedule
from gym_taskexp.numerics.small_matrices import copy_rows
from gym_taskexp.problem import ControlProblem

# As a share of a state's unit: the noise that every state is given, so that no gain is 0 / 0.
_LEAST_NOISE = 1e-4
_LEAST_SENSOR_VAR = 1e-200
# A first reading that is this many deviations off shows that the rig is not at the task's start.
_SURPRISE = 6.0
_LARGEST = 1e50  # beyond it, a reading counts as missing


class _Model(NamedTuple):
    """What the filter has beside its bank.

    parameters, parameter_covariance: the mean and the covariance that the parameters keep.
    load_step: [[I, 0, G], [0, I, 0], [0, 0, I]], with a last axis of 1, as `work` has.
    """

    parameters: Array
    parameter_covariance: Array
    load_step: Array
    no_noise: Array
    work: Array


def uncertain_parameters(task: ControlProblem, tuning: Tuning) -> Array:
    """The indices in θ of those that follow x in the filter's state."""
    return np.asarray(considered(task)[tuning.covariance.diagonal() > 0])


class StateEstimator:
    """The filter of any number of rigs. `bank` has the one that was served last.

    A rig's memory is [whether it has begun | the point of its last step | mean | covariance]. The
    caller writes the input that it gives into that point. `first_memory` is that before a reading.
    """

    def __init__(self, task: ControlProblem, tuning: Tuning) -> None:
        dynamics = self._dynamics = task.dynamics
        dx, loads = tuning.load_directions.shape
        uncertain = uncertain_parameters(task, tuning)
        is_uncertain = tuning.covariance.diagonal() > 0
        covariance = tuning.covariance[np.ix_(is_uncertain, is_uncertain)]
        scales = np.r_[tuning.state_units, np.sqrt(covariance.diagonal()), np.ones(loads)]
        size = len(scales)
        bank = new_bank(dynamics, scales, 1, estimated=np.pad(uncertain, (0, loads)))
        bank.estimated[len(uncertain) :] = dynamics.size + np.arange(loads)
        bank.bounds[len(uncertain) :] = -np.inf, np.inf
        theta = np.pad(tuning.theta, (0, loads))
        self.bank = bank._replace(theta=np.repeat(theta[:, None], bank.points.shape[1], axis=1))

        least_var = (_LEAST_NOISE * tuning.state_units) ** 2
        bank.noise_var[:dx, 0] = np.maximum(tuning.noise_var, least_var)
        bank.noise_var[size - loads :] = learning_steps(task) ** -2.0
        bank.sensor_var[:, 0] = np.maximum(tuning.sensor_var, _LEAST_SENSOR_VAR)
        load_step = np.eye(size)[:, :, None].copy()
        load_step[:dx, size - loads :, 0] = tuning.load_directions
        no_noise = np.zeros((size, 1))
        self._model = _Model(theta[uncertain], covariance, load_step, no_noise, 0 * load_step)

        start, start_var = dynamics.start_moments
        point = dynamics.points(dynamics.full_states(start), task.limits.rest)
        start_covariance = np.diag(np.maximum(start_var, least_var))
        joint_covariance = block_diag(start_covariance, covariance, np.eye(loads))
        self.first_memory = np.r_[
            0.0, point, start, theta[bank.estimated], joint_covariance.ravel()
        ]
        self.point = slice(1, 1 + len(point))
        self.mean = slice(self.point.stop, self.point.stop + size)
        self.predicted_covariance = np.zeros((size, size))

    def take_in(self, readings: Array, schedule: Array, memories: Array) -> None:
        """Move each rig's memory on to its `readings`, in place. Both have a row a rig.

        `schedule` is a table from this step on. `predicted_covariance` is left as it was for the
        last rig before its readings.
        """
        bank = self.bank
        count = len(memories)
        if (readings.shape, memories.shape[1]) != ((count, len(bank.sensor_var)), self.size):
            raise ValueError("the readings or the memories do not fit the filter")
        model = self._dynamics.compiled.handle
        _take_in(model, bank, self._model, schedule, readings, memories, self.predicted_covariance)
        raise_pending()

    @property
    def size(self) -> int:
        return len(self.first_memory)

    def deviations(self, memory: Array) -> Array:
        """The standard deviation of each entry of the mean, in one rig's memory."""
        covariance = memory[self.mean.stop :].reshape(self.predicted_covariance.shape)
        return np.sqrt(covariance.diagonal().clip(0))


@inner_kernel
def _take_in(
    model: Handle,
    bank: FilterBank,
    extra: _Model,
    schedule: Array,
    readings: Array,
    memories: Array,
    predicted_covariance: Array,
) -> None:
    dx = model[0].state_dim
    size = len(bank.mean)
    first_load = dx + len(extra.parameters)
    for rig in range(len(readings)):
        has_begun = memories[rig, 0] > 0
        _recall(memories[rig, 1:], bank.points, bank.mean, bank.covariance)
        if has_begun:
            predict(model, bank)
        if has_begun and first_load < size:
            for i in range(dx):
                for j in range(first_load, size):
                    bank.mean[i, 0] += extra.load_step[i, j, 0] * bank.mean[j, 0]
            predict_covariance(bank.covariance, extra.load_step, extra.no_noise, extra.work)
        copy_rows(bank.covariance[:, :, 0], predicted_covariance, size)

        set_schedule(model, bank.points, schedule, 0)
        for j in range(readings.shape[1]):
            if not abs(readings[rig, j]) < _LARGEST:
                readings[rig, j] = math.nan
        while update(model, bank, readings[rig]) and not has_begun:
            has_begun = True
            if not _is_surprising(bank.innovations, bank.innovation_var):
                break
            for i in range(dx):
                bank.covariance[i, i, 0] += bank.scales[i] ** 2

        for i in range(dx, first_load):
            bank.mean[i, 0] = extra.parameters[i - dx]
            for j in range(dx, first_load):
                bank.covariance[i, j, 0] = extra.parameter_covariance[i - dx, j - dx]
        copy_rows(bank.mean, bank.points[:, :1], dx)
        memories[rig, 0] = 1.0
        _remember(bank.points, bank.mean, bank.covariance, memories[rig, 1:])


@routine
def _recall(memory: Array, points: Array, mean: Array, covariance: Array) -> None:
    rows = len(points)
    size = len(mean)
    for i in range(rows):
        for k in range(points.shape[1]):
            points[i, k] = memory[i]
    for i in range(size):
        mean[i, 0] = memory[rows + i]
        for j in range(size):
            covariance[i, j, 0] = memory[rows + (1 + i) * size + j]


@routine
def _remember(points: Array, mean: Array, covariance: Array, memory: Array) -> None:
    rows = len(points)
    size = len(mean)
    for i in range(rows):
        memory[i] = points[i, 0]
    for i in range(size):
        memory[rows + i] = mean[i, 0]
        for j in range(size):
            memory[rows + (1 + i) * size + j] = covariance[i, j, 0]


@routine
def _is_surprising(innovations: Array, variances: Array) -> bool:
    surprises = 0
    for j in range(len(innovations)):
        surprises += abs(innovations[j, 0]) > _SURPRISE * math.sqrt(variances[j, 0])
    return surprises > 0
