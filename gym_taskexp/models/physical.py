"""A `GreyBox` on a rig: checked, compiled, and behind the interface of models."""

from __future__ import annotations

import dis
import inspect
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.checks import Array, InputError, brief, unknown
from gym_taskexp.compile import Argument, Frozen, PointFunction, takes_step
from gym_taskexp.compile.compiler import record_type
from gym_taskexp.compile.function import describe_call, flat, is_numeric
from gym_taskexp.models.angles import read_angles
from gym_taskexp.models.base import Dynamics, known_variances
from gym_taskexp.models.compiled import CompiledModel
from gym_taskexp.models.dead_time import read_delays
from gym_taskexp.models.greybox import MAX_STATES, GreyBox
from gym_taskexp.models.layout import StepLayout
from gym_taskexp.prior import Belief, Prior
from gym_taskexp.probing import near_start
from gym_taskexp.rig import Rig, names_of
from gym_taskexp.sizes import check_sizes


class PhysicalDynamics(Dynamics):
    def __init__(
        self,
        rig: Rig,
        model: GreyBox,
        noise_var: ArrayLike | None,
        sensor_var: ArrayLike | None,
        delay: Any,
        angles: Any,
        prior: Prior,
    ) -> None:
        _refuse_misplaced(sensor_var, prior)
        self.rig, self._model, self.sample_time = rig, model, model.sample_time
        self._step_name = "step" if model.rates is None else "rates"
        self._read_parameters()
        ranges = dict(zip(self.parameter_names, zip(self.low, self.high, strict=True), strict=True))
        self.delays = read_delays(delay, rig.input_names, ranges)
        self.reads_state = model.measure is None
        self.output_names = self._read_outputs()
        dx, dy = rig.state_dim, len(self.output_names)
        if max(dx, dy) > MAX_STATES:
            raise InputError(
                f"the task has {dx:,} states and {dy:,} outputs: use at most {MAX_STATES} of each"
            )
        check_sizes(dx, rig.input_dim, dy, rig.horizon)
        self._width_of(self._step_name, dx, f"one for each state ({', '.join(rig.state_names)})")
        self.known_noise = known_variances("noise_var", noise_var, dx)
        self.known_sensor_noise = known_variances("sensor_var", model.sensor_var, dy)
        self.start_std = known_variances("start_std", model.start_std, dx)
        self._read_periods(read_angles(angles, (*rig.state_names, *self.output_names)))

    @cached_property
    def compiled(self) -> CompiledModel:
        model, dx = self._model, self.rig.state_dim
        layout = StepLayout(
            dx,
            self.rig.input_dim,
            holds_input=not self.reads_state and _may_use_input(model.measure),
            queue_length=self.delays.longest,
        )
        return CompiledModel(
            self._step_name,
            self._compiled(self._step_name, dx),
            None if self.reads_state else self._compiled("measure", len(self.output_names)),
            layout,
            self.size,
            self.delays,
            self.sample_time or 1.0,
        )

    def behaviour(self, point: Array, parameters: Array) -> Array:
        functions = self.compiled.function, self.compiled.sensor
        values = [f(point[:, None], 0, parameters)[:, 0] for f in functions if f is not None]
        return np.concatenate([*values, [self.compiled.sample_time, self._step_name == "rates"]])

    def _read_parameters(self) -> None:
        given = self._model.specified
        self.parameter_names, self.shape, self.has_guess = tuple(given), (len(given),), True
        rows = [
            (p.guess, p.low, p.high, np.inf if p.std is None else p.std) for p in given.values()
        ]
        guess, self.low, self.high, std = np.array(rows, dtype=float).T.copy()
        free = (std > 0) & (self.low < self.high)
        self.belief = Belief(guess, free / np.where(free, std, 1.0) ** 2, free)
        self.per_run = free & [bool(p.per_run) for p in given.values()]

    def _read_outputs(self) -> tuple[str, ...]:
        given, dx = self._model.outputs, self.rig.state_dim
        if given is None:
            return (
                self.rig.state_names
                if self.reads_state
                else names_of("", self._width_of("measure"), "y")
            )
        names = names_of("outputs", [given] if isinstance(given, str) else given, "y")
        if not self.reads_state:
            self._width_of("measure", len(names), f"one for each output ({', '.join(names)})")
        elif len(names) != dx or (
            names != self.rig.state_names and {*names} == {*self.rig.state_names}
        ):
            raise InputError(
                f"outputs is {brief(given)}, and with no measure the outputs are the {dx} states "
                "in order: give measure=lambda x, u, p: (...) too"
            )
        return names

    def _read_periods(self, periods: dict[str, float]) -> None:
        """An output that is an angle of the state wraps with it, whichever of them was named."""
        self.state_periods = np.array([periods.get(name, 0.0) for name in self.rig.state_names])
        self.periods = np.array([periods.get(name, 0.0) for name in self.output_names])
        if not periods:
            return
        start, guess = self.start_moments[0][:, None] + 0.1, self.belief.mean
        states = self.full_states(start + 0.25 * np.eye(len(start), len(start) + 1))
        outputs = self.measure(states, guess)
        for j, i in np.argwhere(np.isclose(np.abs(outputs[:, :-1] - outputs[:, -1:]), 0.25)):
            self.periods[j] = self.periods[j] or self.state_periods[i]
            if np.isclose(outputs[j, :-1], outputs[j, -1]).sum() == len(start) - 1:
                self.state_periods[i] = self.state_periods[i] or self.periods[j]

    def _width_of(self, name: str, width: int = 0, meaning: str = "the same everywhere") -> int:
        """Try a function around the start. It need not be finite there: the fit copes."""
        function, rig = getattr(self._model, name), self.rig
        if not callable(function) or takes_step(function, 3):
            raise InputError(f"{name} is {brief(function)}: give a function {name}(x, u, p)")
        guess = record_type(self.parameter_names)(*self.belief.mean)
        for x, u in near_start(rig.draw_starts(np.random.default_rng(0), 8), rig.limits):
            try:
                with np.errstate(all="ignore"):
                    result = function(x, u, guess)
                found = len(flat(result))
            except Exception as error:
                if is_numeric(error):
                    continue
                if isinstance(error, AttributeError) and error.obj is guess:
                    raise unknown(
                        f"parameter in {name}:", error.name, self.parameter_names
                    ) from error
                raise InputError(
                    f"{describe_call(name, (x, u, guess))} raised {type(error).__name__}: {error}: "
                    "check it against the task's states, inputs and parameters"
                ) from error
            width = width or found
            if found != width or not found:
                raise InputError(f"{name} returned {found} numbers: return {width}, {meaning}")
        return width

    def _compiled(self, name: str, width: int) -> PointFunction:
        rig, guess = self.rig, self.belief.mean
        ends = np.maximum(guess - self.spread, self.low), np.minimum(guess + self.spread, self.high)
        parameters = Argument(self.size, True, self.parameter_names)
        arguments = Argument(rig.state_dim), Argument(rig.input_dim), parameters
        return PointFunction.of(
            name, getattr(self._model, name), arguments, width, rig.probes(ends)
        )


def _refuse_misplaced(sensor_var: ArrayLike | None, prior: Prior) -> None:
    if sensor_var is None or np.any(sensor_var):
        raise InputError(f"the task has sensor_var={brief(sensor_var)}: give that to the GreyBox")
    if any(part is not None for part in (prior.known, prior.guess, prior.std)):
        raise InputError(
            "the prior has known, guess or std, which are for `A`: "
            "give each of the model's as Parameter(guess, std=...)"
        )


def _may_use_input(measure: Any) -> bool:
    """False only if the code never mentions its second argument."""
    function = measure.function if isinstance(measure, Frozen) else measure
    if not inspect.isfunction(function) or function.__code__.co_argcount < 2:
        return True
    code = function.__code__
    mentions = (i.argval if type(i.argval) is tuple else (i.argval,) for i in dis.Bytecode(code))
    return "locals" in code.co_names or any(code.co_varnames[1] in names for names in mentions)
