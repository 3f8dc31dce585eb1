"""Controllers given by a formula, `law(y, gains[, memory][, p][, h])`, with compiled rollouts."""

from __future__ import annotations

import copy
import functools
import inspect
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from gym_taskexp.checks import Array, InputError, brief
from gym_taskexp.compile import Argument, PointFunction, freeze, takes_step
from gym_taskexp.compile.compiler import record_type
from gym_taskexp.compile.function import flat
from gym_taskexp.control.base import Controller, ControllerClass
from gym_taskexp.control.evaluation.closed_loop import Scenarios, law_costs
from gym_taskexp.control.parametric.program import program
from gym_taskexp.models.base import Model
from gym_taskexp.probing import clouds, near_start, value_at
from gym_taskexp.problem import ControlProblem


class LawController(Controller):
    """A law at its `parameters`: the gains, and then the estimate of θ if it uses the model."""

    def __init__(
        self, task: ControlProblem, parameters: Array, law: PointFunction, uses_model: bool
    ) -> None:
        super().__init__(task, parameters)
        self.law, self.uses_model = law, uses_model
        self.first_memory = np.zeros(law.width - task.input_dim)
        split = len(self.parameters) - uses_model * task.dynamics.size
        self.gains, self.estimate = self.parameters[:split], self.parameters[split:]

    def act(self, outputs: Array, memory: Array, h: int) -> tuple[Array, Array]:
        results = self.law(np.concatenate([outputs, memory]), h, self.parameters)
        return results[: self.task.input_dim], results[self.task.input_dim :]

    def compiled_costs(self, task: ControlProblem, theta: Array, scenarios: Scenarios) -> Array:
        return law_costs(task, self.law, self.parameters[None], theta, scenarios)[0]

    def costs_at(self, candidates: Array, theta: Array, scenarios: Scenarios) -> Array:
        """Rollout costs (candidates × scenarios) of this law at other parameters."""
        return law_costs(self.task, self.law, candidates, theta, scenarios)

    def describe(self) -> dict[str, Any]:
        try:
            source = inspect.getsource(self.law.function)
        except (OSError, TypeError):
            source = repr(self.law.function)
        content: dict[str, Any] = {"law": source, "parameters": self.gains.tolist()}
        if len(self.first_memory):
            content["memory"] = self.first_memory.tolist()
        if self.uses_model:
            names = self.task.dynamics.parameter_names
            content["model"] = dict(zip(names, self.estimate.tolist(), strict=True))
        dynamics = self.task.dynamics
        # A law of the plain state keeps the content that the first format gave it.
        if len(content) > 2 or dynamics.periods.any() or not dynamics.reads_state:
            content["program"] = program(self.law.function)
        return content


class LawClass(ControllerClass):
    """The controllers of one law."""

    law: Callable[..., Any]
    memory: int = 0
    uses_model: bool = False

    def frozen(self) -> ControllerClass:
        twin = copy.copy(self)
        vars(twin)["law"] = freeze(self.law)
        return twin

    def build(self, task: ControlProblem, parameters: Array) -> LawController:
        values = np.asarray(parameters, dtype=float)
        law = self.compiled(task, values[: len(values) - self.uses_model * task.dynamics.size])
        return LawController(task, values, law, self.uses_model)

    def with_model(self, gains: Array, model: Model) -> Array:
        """The controller's parameters for these gains (… × k), if `model` is the estimate."""
        if not self.uses_model:
            return gains
        estimate = np.broadcast_to(model.parameters.ravel(), (*gains.shape[:-1], model[0].size))
        return np.concatenate([gains, estimate], axis=-1)

    @abstractmethod
    def candidates(
        self, task: ControlProblem, model: Model, rng: np.random.Generator, count: int
    ) -> Array:
        """Random parameters (count × p), for the softmin to weigh."""

    def compiled(
        self, task: ControlProblem, low: Array, high: Array | None = None
    ) -> PointFunction:
        """The law, which must equal Python for gains from `low` to `high` when it is first met."""
        known, key = _compiled_laws(task), (self.law, len(low), self.memory, self.uses_model)
        if key not in known:
            guess, spread = task.belief.mean.ravel(), task.dynamics.spread
            ends = [low, low if high is None else high]
            for side, sign in enumerate((-1, 1) * self.uses_model):
                near = np.clip(guess + sign * spread, task.dynamics.low, task.dynamics.high)
                ends[side] = np.append(ends[side], near)
            centre = np.append(_first_readings(task, 1), np.zeros(self.memory))
            probes = functools.partial(clouds, centre, 0 * centre, (ends[0], ends[1]), task.horizon)
            arguments, width = self._arguments(task, len(low)), task.input_dim + self.memory
            known[key] = PointFunction.of("law", self.law, arguments, width, probes)
        return known[key]

    def probe(self, task: ControlProblem, gains: Array) -> None:
        """Try the law around the first readings."""
        if not callable(self.law):
            raise InputError(f"law is {brief(self.law)}: give a function")
        extras: list[Any] = [np.zeros(self.memory)] * bool(self.memory)
        if self.uses_model:
            guess, fields = task.belief.mean.ravel(), _fields(task)
            extras.append(record_type(fields)(*guess) if fields else guess)
        is_timed, law = takes_step(self.law, 2 + len(extras)), self.law
        # Without a guess, the model's parameters are zeros, by which a law may well divide.
        is_blind = self.uses_model and not task.dynamics.has_guess
        if is_blind:
            extras[-1] = np.random.default_rng(0).uniform(0.5, 1.5, task.dynamics.size)
        for index, (y, _) in enumerate(near_start(_first_readings(task, 8), task.limits)):
            step = [(task.horizon - 1) * (index % 2)] * is_timed
            arguments = copy.deepcopy((y, gains)) + tuple(map(copy.copy, extras)) + tuple(step)
            values = value_at("law", (lambda *a: flat(law(*a))) if self.memory else law, arguments)
            if self.memory and values.size != task.input_dim + self.memory:
                raise InputError(
                    f"law returned {values.size} numbers: return (u, new_memory), with "
                    f"{task.input_dim} for the inputs and {self.memory} for the memory"
                )
            if values.size != task.input_dim + self.memory or values.ndim > 1:
                du = task.input_dim
                wanted = "one number" if du == 1 else f"a flat sequence of {du} numbers"
                raise InputError(f"law returned shape {values.shape}: return {wanted}")

    def _arguments(self, task: ControlProblem, gains: int) -> tuple[Argument, ...]:
        memory = [Argument(self.memory)] * bool(self.memory)
        model = [Argument(task.dynamics.size, True, _fields(task))] * self.uses_model
        return Argument(task.output_dim), Argument(gains, True), *memory, *model


def _compiled_laws(task: ControlProblem) -> dict[Any, PointFunction]:
    """Kept on the task, so that a law is compared with Python once, and dies with it."""
    laws: dict[Any, PointFunction] = vars(task).setdefault("_laws", {})
    return laws


def _fields(task: ControlProblem) -> tuple[str, ...]:
    """The attributes of `p`. Parameters without such names come as a flat array."""
    names = task.dynamics.parameter_names
    return names if all(name.isidentifier() for name in names) else ()


def _first_readings(task: ControlProblem, count: int) -> Array:
    starts = task.dynamics.full_states(task.draw_starts(np.random.default_rng(0), count))
    return np.nan_to_num(task.dynamics.measure(starts, task.belief.mean), posinf=0.0, neginf=0.0)
