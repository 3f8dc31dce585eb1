"""Checks that an exported program runs on its own, and gives the controller's numbers."""

from __future__ import annotations

import builtins
import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gym_taskexp.checks import Array, brief
from gym_taskexp.compile import PointFunction
from gym_taskexp.compile.function import flat
from gym_taskexp.control.base import Controller
from gym_taskexp.control.evaluation.closed_loop import ClosedLoop
from gym_taskexp.control.evaluation.scenarios import draw_scenarios
from gym_taskexp.control.parametric.program.portable import NotExportableError, is_portable
from gym_taskexp.models.angles import wrapped
from gym_taskexp.models.base import Model
from gym_taskexp.signals import Course

_EPISODES = 4
_MOST_STEPS = 200  # at which an episode is compared
# Each situation is also moved by this share of its size, to reach the law's other branches.
_SCATTER = 0.5
# Loose enough for a table in single precision, and for sums in another order.
_RELATIVE_TOLERANCE = 1e-6
_TOLERANCE_OF_TYPICAL = 1e-9


class Situation(NamedTuple):
    """What a controller has to go on at one step."""

    reading: Array
    memory: Array
    signals: Array
    step: int

    @property
    def point(self) -> Array:
        return np.concatenate([self.reading, self.memory, self.signals])


def verify_program(
    program: str,
    controller: Controller,
    compiled_law: PointFunction,
    model: Model,
) -> None:
    """Raise `NotExportableError` unless the program's law acts as `controller` does.

    They are compared on and around some episodes of `model`.
    """
    law = _load(program)
    situations = []
    expected = []
    with np.errstate(all="ignore"):
        for situation in _situations(controller, model):
            values = _controllers_values(controller, situation)
            if values is not None:
                situations.append(situation)
                expected.append(values)
        if not situations:
            raise NotExportableError("the controller is not finite wherever it was tried")

        floor = _TOLERANCE_OF_TYPICAL * np.median(np.abs(expected), axis=0)
        for situation, values in zip(situations, expected, strict=True):
            where = f"at y = {brief(situation.reading, 40)}, h = {situation.step}"
            arguments, keywords = compiled_law.arguments_at(
                situation.point, situation.step, controller.parameters
            )
            try:
                exported = flat(law(*arguments, **keywords))
            except Exception as error:
                raise NotExportableError(f"{where} it raises {_named(error)}") from error
            tolerance = _RELATIVE_TOLERANCE * np.abs(values) + floor
            if exported.shape != values.shape or not (np.abs(exported - values) <= tolerance).all():
                raise NotExportableError(
                    f"{where} it gives {brief(exported, 40)}, "
                    f"and the controller {brief(values, 40)}"
                )


def _load(program: str) -> Callable[..., Any]:
    """The program's law, in a namespace that cannot import the user's files or this library."""
    namespace: dict[str, Any] = {"__name__": "program"}
    namespace["__builtins__"] = vars(builtins) | {"__import__": _import_if_portable}
    try:
        exec(program, namespace)
    except Exception as error:
        raise NotExportableError(f"on its own it raises {_named(error)}") from error
    return namespace["law"]


def _import_if_portable(name: str, *arguments: Any, **keywords: Any) -> Any:
    module = builtins.__import__(name, *arguments, **keywords)
    if not is_portable(name):
        raise ImportError(f"a function imports {name}, which is not part of the program")
    return module


def _named(error: Exception) -> str:
    return f"{type(error).__name__} ({' '.join(str(error).split())})"


def _situations(controller: Controller, model: Model) -> Iterator[Situation]:
    """Those of some episodes, each followed by one nearby."""
    rng = np.random.default_rng(0)
    periods = controller.task.dynamics.periods
    for situation in _closed_loop_situations(controller, model, rng):
        yield situation
        reading = rng.normal(situation.reading, _SCATTER * (1 + np.abs(situation.reading)))
        memory = rng.normal(situation.memory, _SCATTER * np.abs(situation.memory))
        signals = rng.normal(situation.signals, _SCATTER * (1 + np.abs(situation.signals)))
        yield Situation(wrapped(reading, periods), memory, signals, situation.step)


def _closed_loop_situations(
    controller: Controller, model: Model, rng: np.random.Generator
) -> list[Situation]:
    task = controller.task
    compared_steps = set(np.linspace(0, task.horizon - 1, _MOST_STEPS).round().tolist())
    loop = ClosedLoop(task, model.parameters, draw_scenarios(task, model, rng, _EPISODES))
    memory = np.repeat(controller.first_memory[:, None], len(loop.totals), axis=1)
    situations = []
    # On a mere guess of the model, the loop may go where the user's functions raise.
    with contextlib.suppress(Exception):
        for step in range(task.horizon):
            outputs = loop.read(step)
            if step in compared_steps:
                columns = zip(outputs.T.copy(), memory.T.copy(), strict=True)
                signals = task.course.at(step)
                situations += [Situation(y, held, signals, step) for y, held in columns]
            inputs, memory = controller.respond(outputs, memory, step)
            loop.apply(inputs, step)
    return situations


def _controllers_values(controller: Controller, situation: Situation) -> Array | None:
    """[u, new memory] before the bounds, or None where the controller itself has no answer."""
    reading, memory, signals, step = situation
    course = Course(controller.task.exogenous_names, signals[None])
    try:
        results = controller.act(reading[:, None], memory[:, None], step, course)
    except Exception:
        return None
    values = np.concatenate(results)[:, 0]
    return values if np.isfinite([*situation.point, *values]).all() else None
