"""What the plan objectives that work through a filter share."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from agents.planning.objectives.base import PlanObjective
from agents.planning.objectives.forecast import Forecast
from agents.planning.objectives.model_scales import model_scales
from agents.planning.objectives.noise import noise_samples
from gym_taskexp.checks import Array, InputError
from gym_taskexp.signals import Course
from gym_taskexp.sizes import affordable
from gym_taskexp.task import Model, Task

_SHARP_CANDIDATES = 32
# A plan stands until a state strays from its path by this share of that state's range along it.
_STRAY_SHARE = 0.02


class FilteredObjective(PlanObjective):
    """Keeps a `Forecast` for each θ that it plans for. The first says where the rig is."""

    opens_with_search = True
    forecasts: list[Forecast]

    def __init__(self, task: Task, model: Model, samples: int) -> None:
        self.task = task
        self.is_rough = samples > 1
        self.candidates = _SHARP_CANDIDATES if self.is_rough else 0
        self._scales = model_scales(task, model)
        self._noise_samples = noise_samples(task, model, samples)
        self._step = -1
        self._planned_at = 0
        self._planned_path: Array | None = None

    @abstractmethod
    def _raw_values(self, plans: Array) -> Array:
        """As `values`, for few enough plans to fit in memory. They need not be finite."""

    def follow(self, course: Course) -> None:
        for forecast in self.forecasts:
            forecast.follow(course)
        self._planned_path = None

    def see(self, outputs: Array | None, played: Array) -> None:
        step = len(played)
        if step and step == self._step:  # asked again, so the filter has had this reading
            return
        if step and step != self._step + 1:
            raise InputError(
                f"step is {step}, where the filter needs step {self._step + 1}: "
                "call the policy at each step in turn"
            )
        self._step = step
        with np.errstate(all="ignore"):
            for forecast in self.forecasts:
                forecast.see(outputs, played)

    def values(self, plans: Array) -> Array:
        count = plans.shape[2]
        at_once = affordable(count, self.forecasts[0].numbers_for(len(plans)))
        values = np.empty(count)
        with np.errstate(all="ignore"):
            for k in range(0, count, at_once):
                values[k : k + at_once] = self._raw_values(plans[:, :, k : k + at_once])
        return np.where(np.isfinite(values), values, -np.inf)

    def ascend(
        self, plan: Array, energy: float, iterations: int, step_size: float = 1.0
    ) -> tuple[float, float]:
        value, step_size = super().ascend(plan, energy, iterations, step_size)
        self._planned_at = self._step
        self._planned_path = None
        if value > -np.inf and self._step + len(plan) == self.task.horizon:
            self._planned_path = self.forecasts[0].mean_path(plan)
            self._allowed_errors = _STRAY_SHARE * np.ptp(self._planned_path, axis=0)
        return value, step_size

    def is_plan_current(self) -> bool:
        if self._planned_path is None:
            return False
        errors = self.forecasts[0].state - self._planned_path[self._step - self._planned_at]
        return bool((np.abs(errors) <= self._allowed_errors).all())

    def _new_forecast(self, model: Model, directions: Array) -> Forecast:
        return Forecast(self.task, model, self._scales, directions, self._noise_samples)
