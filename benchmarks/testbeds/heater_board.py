"""The two-heater board that the `tclab` package simulates, with the example's model of it."""

import contextlib
import dataclasses
import io
import random
from collections.abc import Callable

import numpy as np
from common.trials import load_example
from tclab import TCLabModel

from gym_taskexp import Trajectory
from gym_taskexp.checks import Array

SENSOR_STEP = 0.3223  # °C, as the board's readings show


class HeaterBoard:
    """The example's task, with a budget in place of its state bounds, so that energies are equal.

    With `has_white_noise`, the sensors' rounding gives way to independent errors of its mean and
    size.
    """

    def __init__(self, has_white_noise: bool = False) -> None:
        self.has_white_noise = has_white_noise
        self.example = load_example("heater_board.py")
        self.task = dataclasses.replace(self.example.task, power=2500.0, state_bounds=None)

    def run(self, controller: Callable[[Array, int], Array], seed: int) -> tuple[Trajectory, Array]:
        """The log, and the noiseless states. Those that the cost does not read are NaN."""
        temperatures = []
        has_white_noise = self.has_white_noise

        class RecordingLab(TCLabModel):
            def measurement(self, temperature: float) -> float:
                temperatures.append(temperature)  # before the sensor's noise and rounding
                return super().measurement(temperature)

            def quantize(self, temperature: float) -> float:
                if has_white_noise:
                    return temperature - SENSOR_STEP * random.random()
                return super().quantize(temperature)

        random.seed(seed)
        with contextlib.redirect_stdout(io.StringIO()):
            log = self.example.run(controller, RecordingLab)
        sensors = np.reshape(temperatures, (-1, 2))
        heaters = np.full_like(sensors, np.nan)
        return log, np.hstack([heaters, sensors - sensors[0]])
