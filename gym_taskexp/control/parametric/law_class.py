"""What the controller classes of one formula share: freezing, checking and compiling the law."""

from __future__ import annotations

import functools
import weakref
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from gym_taskexp.checks import Array, InputError, brief
from gym_taskexp.compile import Argument, Frozen, PointFunction, freeze, takes_step
from gym_taskexp.compile.function import flat, is_numeric, signal_keywords
from gym_taskexp.compile.snapshot import is_ours
from gym_taskexp.control.base import ControllerClass
from gym_taskexp.control.export import warn_if_law_differs
from gym_taskexp.control.parametric.law_controller import (
    LawController,
    estimate_fields,
    law_arguments,
)
from gym_taskexp.control.parametric.program.capture import LawSource, capture
from gym_taskexp.models.base import Model
from gym_taskexp.probing import clouds, near_start, value_at
from gym_taskexp.problem import ControlProblem
from gym_taskexp.stored_fields import Fields

_PROBES = 8

# The laws that have met each task, so that one is compared with Python only once.
_compiled_laws: weakref.WeakKeyDictionary[ControlProblem, dict[Any, PointFunction]]
_compiled_laws = weakref.WeakKeyDictionary()


class LawClass(ControllerClass):
    """The controllers u = law(y, gains[, memory][, p][, h][, d]). A subclass chooses the gains."""

    law: Callable[..., Any]
    memory: int = 0
    uses_model: bool = False
    _source: tuple[Frozen, LawSource] | None = None  # with the law that it was captured from

    def frozen(self) -> Self:
        """This class with its law, and the law's source, as they stand now."""
        twin = object.__new__(type(self))
        law = freeze(self.law)
        vars(twin).update(vars(self), law=law)
        if isinstance(law, Frozen):  # anything else is for `check` to refuse
            vars(twin).update(_source=(law, self._source_of(law)))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """A frozen law is pickled by value, so it may be a lambda, and needs no file to load."""
        return vars(self.frozen())

    @abstractmethod
    def candidates(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, count: int
    ) -> Array:
        """Random parameters, one set a row, for the softmin to weigh.

        Args:
            task: The problem.
            model: The parameters and noise levels.
            rng: The source of random draws.
            count: How many sets.
        """

    def build(self, task: ControlProblem, parameters: Array) -> LawController:
        values = np.asarray(parameters, dtype=float)
        law = self.compiled(task, values[: len(values) - self._estimate_size(task)])
        return LawController(task, values, law, self._source_of(law.function), self.uses_model)

    def restore(self, task: ControlProblem, saved: Fields) -> LawController:
        parameters = saved.numbers("parameters", (None,))
        memory = saved.numbers("memory", (None,)) if "memory" in saved else np.zeros(0)
        if memory.tolist() != [0.0] * self.memory:
            raise saved.damaged("memory", f"is {brief(memory)}, and should be {self.memory} zeros")
        if self.uses_model:
            model = saved.table("model")
            estimate = [model.numbers(name, ()) for name in task.dynamics.parameter_names]
            parameters = np.append(parameters, estimate)
        elif "model" in saved:
            raise saved.damaged("model", "is given, and the law has no uses_model")
        controller = self.build(task, parameters)
        text = self._source_of(controller.compiled_law.function).text
        if text is not None and not is_ours(controller.compiled_law.function.function):
            warn_if_law_differs(saved, text)
        return controller

    def with_model(self, gains: Array, model: Model) -> Array:
        """The controller's parameters for certain gains.

        Args:
            gains: One set, or one a row.
            model: The estimate, which follows the gains if the law uses it.
        """
        if not self.uses_model:
            return gains
        theta = model.parameters.ravel()
        estimate = np.broadcast_to(theta, (*gains.shape[:-1], len(theta)))
        return np.concatenate([gains, estimate], axis=-1)

    def compiled(
        self, task: ControlProblem, low: Array, high: Array | None = None
    ) -> PointFunction:
        """The law as machine code, which is compared with Python when it first meets a task.

        Args:
            task: The problem.
            low: The least gains to compare at.
            high: The greatest, or None for the same.
        """
        laws = _compiled_laws.setdefault(task, {})
        key = self.law, len(low), self.memory, self.uses_model
        if key not in laws:
            laws[key] = self._compile(task, low, low if high is None else high)
        return laws[key]

    def probe(self, task: ControlProblem, gains: Array) -> None:
        """Raise `InputError` unless the law works near the start.

        Args:
            task: The problem.
            gains: The gains to try it at.
        """
        if not callable(self.law):
            raise InputError(f"law is {brief(self.law)}: give a function")
        memory = np.zeros(self.memory) if self.memory else None
        estimate = _estimate_to_probe_with(task) if self.uses_model else None
        signals = task.exogenous_names
        law = functools.partial(_flat_result, self.law) if self.memory else self.law
        readings = _first_readings(task, _PROBES)
        for index, (reading, _) in enumerate(near_start(readings, task.limits)):
            arguments = law_arguments(task, reading, np.asarray(gains), memory, estimate)
            others = len(arguments)
            step = task.horizon - 1 if index % 2 else 0
            if takes_step(self.law, others, signals):
                arguments.append(step)
            keywords = signal_keywords("law", self.law, others, signals, task.course.at(step))
            self._check_result(task, value_at("law", law, tuple(arguments), keywords))

    def _check_result(self, task: ControlProblem, values: Array) -> None:
        inputs = task.input_dim
        if values.size == inputs + self.memory and values.ndim <= 1:
            return
        if self.memory:
            raise InputError(
                f"law returned {values.size} numbers: return (u, new_memory), with "
                f"{inputs} for the inputs and {self.memory} for the memory"
            )
        wanted = "one number" if inputs == 1 else f"a flat sequence of {inputs} numbers"
        raise InputError(f"law returned shape {values.shape}: return {wanted}")

    def _compile(self, task: ControlProblem, low: Array, high: Array) -> PointFunction:
        dynamics = task.dynamics
        arguments = [Argument(task.output_dim), Argument(len(low), is_parameter=True)]
        if self.memory:
            arguments.append(Argument(self.memory))
        if self.uses_model:
            fields = estimate_fields(task)
            arguments.append(Argument(dynamics.size, is_parameter=True, fields=fields))
            guess = task.belief.mean.ravel()
            low = np.append(low, np.clip(guess - dynamics.spread, dynamics.low, dynamics.high))
            high = np.append(high, np.clip(guess + dynamics.spread, dynamics.low, dynamics.high))
        start = np.append(_first_readings(task, 1), np.zeros(self.memory))
        centre = np.append(start, task.course.at(0))
        span = np.append(np.zeros_like(start), np.ptp(task.course.values, axis=0))
        probes = functools.partial(clouds, centre, span, (low, high), task.horizon)
        width = task.input_dim + self.memory
        law = PointFunction.of(
            "law", self.law, tuple(arguments), width, probes, task.exogenous_names
        )
        _check_indices(law, centre, (low + high) / 2)
        return law

    def _estimate_size(self, task: ControlProblem) -> int:
        return task.dynamics.size if self.uses_model else 0

    def _source_of(self, law: Frozen) -> LawSource:
        if self._source is not None and self._source[0] is law:
            return self._source[1]
        return capture(law)


def _check_indices(law: PointFunction, point: Array, parameters: Array) -> None:
    """Refuse a law that was written for another task. Our own are compiled with no index checks."""
    try:
        law.in_python(point, 0, parameters)
    except InputError:
        raise
    except (ArithmeticError, IndexError, ValueError) as error:
        if not is_numeric(error):
            raise InputError(
                f"{law.describe_call(point, 0, parameters)} raised {type(error).__name__}: "
                f"{error}: check it against the task's outputs and the number of gains"
            ) from error


def _flat_result(law: Callable[..., Any], *arguments: Any, **keywords: Any) -> Array:
    return flat(law(*arguments, **keywords))


def _estimate_to_probe_with(task: ControlProblem) -> Array:
    if task.dynamics.has_guess:
        return task.belief.mean.ravel()
    # The prior's mean is then all zeros, by which a law may well divide.
    return np.random.default_rng(0).uniform(0.5, 1.5, task.dynamics.size)


def _first_readings(task: ControlProblem, count: int) -> Array:
    starts = task.dynamics.full_states(task.draw_starts(np.random.default_rng(0), count))
    return np.nan_to_num(task.dynamics.measure(starts, task.belief.mean), posinf=0.0, neginf=0.0)
