"""A controller that a formula gives: `law(y, gains[, memory][, p][, h][, d])`, with set gains."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from gym_taskexp.checks import Array
from gym_taskexp.compile import PointFunction
from gym_taskexp.compile.compiler import record_type
from gym_taskexp.control.base import Controller
from gym_taskexp.control.evaluation.law_rollout import law_costs
from gym_taskexp.control.evaluation.scenarios import Scenarios
from gym_taskexp.control.export import needs_format_2
from gym_taskexp.control.parametric.program.capture import LawSource
from gym_taskexp.control.parametric.program.portable import NotExportableError
from gym_taskexp.control.parametric.program.verify import verify_program
from gym_taskexp.models.base import Model
from gym_taskexp.problem import ControlProblem
from gym_taskexp.signals import Course


class LawController(Controller):
    """A law at its `parameters`: the gains, and then the estimate of θ if it uses the model.

    Attributes:
        model: The model that the gains were found for, if that is known. An exported program is
            checked on its episodes.
    """

    compiled_law: PointFunction
    model: Model | None = None

    def __init__(
        self,
        task: ControlProblem,
        parameters: Array,
        law: PointFunction,
        source: LawSource,
        uses_model: bool,
    ) -> None:
        super().__init__(task, parameters)
        self.compiled_law = law
        self.uses_model = uses_model
        self.first_memory = np.zeros(law.width - task.input_dim)
        self._source = source
        self._gain_count = len(self.parameters) - (task.dynamics.size if uses_model else 0)

    @property
    def gains(self) -> Array:
        return self.parameters[: self._gain_count]

    @property
    def estimate(self) -> Array:
        """The law's own copy of θ, flat. It is empty unless the law uses the model."""
        return self.parameters[self._gain_count :]

    def act(self, outputs: Array, memory: Array, h: int, course: Course) -> tuple[Array, Array]:
        signals = np.repeat(course.at(h)[:, None], outputs.shape[1], axis=1)
        points = np.concatenate([outputs, memory, signals])
        results = self.compiled_law(points, min(h, self.task.horizon - 1), self.parameters)
        return results[: self.task.input_dim], results[self.task.input_dim :]

    def costs_at(self, candidates: Array, theta: Array, scenarios: Scenarios) -> Array:
        """Rollout costs (candidates × scenarios) of this law at other parameters, one set a row."""
        return law_costs(self.task, self.compiled_law, candidates, theta, scenarios)

    def describe(self) -> dict[str, Any]:
        content: dict[str, Any] = {
            "law": self._source.text or repr(self.compiled_law.function),
            "parameters": self.gains.tolist(),
        }
        if len(self.first_memory):
            content["memory"] = self.first_memory.tolist()
        if self.uses_model:
            names = self.task.dynamics.parameter_names
            content["model"] = dict(zip(names, self.estimate.tolist(), strict=True))

        if needs_format_2(self, content):
            try:
                content["program"] = self._verified_program()
            except NotExportableError as error:
                content["program"] = None
                _warn_of_missing("program", str(error))
        elif self._source.text is None:
            _warn_of_missing("source", self._source.reason)
        return content

    def _verified_program(self) -> str:
        if self.failure:
            raise NotExportableError("the controller is a stand-in, which does not follow the law")
        if self._source.program is None:
            raise NotExportableError(self._source.reason)
        verify_program(self._source.program, self, self.compiled_law, self._likeliest_model())
        return self._source.program

    def _likeliest_model(self) -> Model:
        if self.model is not None:
            return self.model
        dynamics = self.task.dynamics
        theta = self.estimate if self.uses_model else dynamics.belief.mean
        noise_var = dynamics.known_noise
        return Model(theta, np.zeros(self.task.state_dim) if noise_var is None else noise_var)


def law_arguments(
    task: ControlProblem, reading: Array, gains: Array, memory: Array | None, estimate: Array | None
) -> list[Any]:
    """Fresh copies of what a law gets in Python, before `h`. None leaves an argument out."""
    arguments: list[Any] = [reading.copy(), gains.copy()]
    if memory is not None:
        arguments.append(memory.copy())
    if estimate is not None:
        fields = estimate_fields(task)
        arguments.append(record_type(fields)(*estimate) if fields else estimate.copy())
    return arguments


def estimate_fields(task: ControlProblem) -> tuple[str, ...]:
    """The attributes of `p`. Parameters that have no such names come as a flat array."""
    names = task.dynamics.parameter_names
    return names if all(name.isidentifier() for name in names) else ()


def _warn_of_missing(part: str, reason: str) -> None:
    warnings.warn(
        f"the law is exported without its {part}, because {reason}: keep it in a file, as plain "
        "functions of NumPy, SciPy and math, and define the task again in a new Python process",
        RuntimeWarning,
        stacklevel=3,
    )
