"""A `GreyBox` on a rig: checked, compiled, and behind the interface of models."""

from __future__ import annotations

import dis
import inspect
from functools import cached_property
from typing import Any

import numpy as np

from gym_taskexp.checks import Array, InputError, brief
from gym_taskexp.compile import Argument, Frozen, PointFunction, takes_step
from gym_taskexp.compile.compiler import record_type
from gym_taskexp.compile.function import flat, is_numeric, signal_keywords
from gym_taskexp.models.angles import read_angles
from gym_taskexp.models.base import Dynamics, ModelOptions, known_variances, step_layout
from gym_taskexp.models.compiled import CompiledModel
from gym_taskexp.models.dead_time import read_delays
from gym_taskexp.models.greybox import MAX_STATES, GreyBox
from gym_taskexp.prior import Belief
from gym_taskexp.probing import call_error, near_start
from gym_taskexp.rig import Rig, names_of
from gym_taskexp.sizes import check_sizes


class PhysicalDynamics(Dynamics):
    def __init__(self, rig: Rig, model: GreyBox, options: ModelOptions) -> None:
        _refuse_options_of_features(options)
        self.rig = rig
        self.sample_time = model.sample_time
        self._model = model
        self.is_continuous = model.rates is not None
        self._form = "rates" if self.is_continuous else "step"
        self._read_parameters()
        ranges = {name: (p.low, p.high) for name, p in model.specified.items()}
        self.delays = read_delays(options.delay, rig.input_names, ranges)

        self.reads_state = model.measure is None
        self.output_names = self._read_outputs()
        for name in set(self.output_names) & set(rig.exogenous_names):
            raise InputError(f"{name} is an exogenous signal, and also an output: rename one")
        dx, dy = rig.state_dim, len(self.output_names)
        if max(dx, dy) > MAX_STATES:
            raise InputError(
                f"the task has {dx:,} states and {dy:,} outputs: use at most {MAX_STATES} of each"
            )
        check_sizes(dx, rig.input_dim, dy, rig.horizon)
        self._try_function(self._form, dx, f"one for each state ({', '.join(rig.state_names)})")

        self.known_noise = known_variances("noise_var", options.noise_var, dx)
        self.known_sensor_noise = known_variances("sensor_var", model.sensor_var, dy)
        self.start_std = known_variances("start_std", model.start_std, dx)
        self._read_periods(read_angles(options.angles, (*rig.state_names, *self.output_names)))

    @cached_property
    def compiled(self) -> CompiledModel:
        rig = self.rig
        function = self._compile(self._form, rig.state_dim)
        sensor = None if self.reads_state else self._compile("measure", len(self.output_names))
        holds_input = sensor is not None and _may_use_input(self._model.measure)
        layout = step_layout(rig, self.delays, holds_input)
        sample_time = self.sample_time or 1.0
        return CompiledModel(
            self._form, function, sensor, layout, self.size, self.delays, sample_time
        )

    def behaviour(self, point: Array, parameters: Array) -> Array:
        functions = self.compiled.function, self.compiled.sensor
        values = [f(point[:, None], 0, parameters)[:, 0] for f in functions if f is not None]
        return np.concatenate([*values, [self.compiled.sample_time, self.is_continuous]])

    def _read_parameters(self) -> None:
        self.parameter_names = tuple(self._model.specified)
        parameters = list(self._model.specified.values())
        self.shape = (len(parameters),)
        self.has_guess = True
        self.low = np.array([p.low for p in parameters], dtype=float)
        self.high = np.array([p.high for p in parameters], dtype=float)
        guess = np.array([p.guess for p in parameters], dtype=float)
        std = np.array([np.inf if p.std is None else p.std for p in parameters], dtype=float)
        is_free = (std > 0) & (self.low < self.high)
        self.belief = Belief(guess, is_free / np.where(is_free, std, 1.0) ** 2, is_free)
        self.per_run = is_free & [bool(p.per_run) for p in parameters]

    def _read_outputs(self) -> tuple[str, ...]:
        given = self._model.outputs
        states = self.rig.state_names
        if given is None:
            return states if self.reads_state else names_of("", self._try_function("measure"), "y")
        names = names_of("outputs", [given] if isinstance(given, str) else given, "y")
        if not self.reads_state:
            self._try_function("measure", len(names), f"one for each output ({', '.join(names)})")
            return names
        is_reordered = names != states and set(names) == set(states)
        if len(names) != len(states) or is_reordered:
            raise InputError(
                f"outputs is {brief(given)}, and with no measure the outputs are the {len(states)} "
                "states in order: give measure=lambda x, u, p: (...) too"
            )
        return names

    def _read_periods(self, periods: dict[str, float]) -> None:
        """An output that is an angle of the state wraps with it, whichever of them was named."""
        self.state_periods = np.array([periods.get(name, 0.0) for name in self.rig.state_names])
        self.periods = np.array([periods.get(name, 0.0) for name in self.output_names])
        if not periods:
            return
        # Turn each state in turn, and see which outputs turn by just as much.
        dx = self.rig.state_dim
        turn = 0.25
        start = self.start_moments[0][:, None] + 0.1
        outputs = self.measure(
            self.full_states(start + turn * np.eye(dx, dx + 1)), self.belief.mean
        )
        turned = outputs[:, :-1]
        unturned = outputs[:, -1:]
        for j, i in np.argwhere(np.isclose(np.abs(turned - unturned), turn)):
            self.periods[j] = self.periods[j] or self.state_periods[i]
            reads_one_state = np.isclose(turned[j], unturned[j]).sum() == dx - 1
            if reads_one_state:
                self.state_periods[i] = self.state_periods[i] or self.periods[j]

    def _try_function(self, name: str, width: int = 0, meaning: str = "the same everywhere") -> int:
        """Call it around the start, and return how many numbers it gives.

        They need not be finite there: the fit copes.
        """
        function = getattr(self._model, name)
        signals = self.rig.exogenous_names
        if not callable(function) or takes_step(function, 3, signals):
            raise InputError(
                f"{name} is {brief(function)}: give a function {name}(x, u, p), "
                f"or {name}(x, u, p, d) in a task with exogenous signals"
            )
        keywords = signal_keywords(name, function, 3, signals, self.rig.course.at(0))
        guess = record_type(self.parameter_names)(*self.belief.mean)
        starts = self.rig.draw_starts(np.random.default_rng(0), 8)
        for x, u in near_start(starts, self.rig.limits):
            try:
                with np.errstate(all="ignore"):
                    count = len(flat(function(x, u, guess, **keywords)))
            except Exception as error:
                if is_numeric(error):
                    continue
                raise call_error(name, error, (x, u, guess), keywords) from error
            width = width or count
            if count != width or not count:
                raise InputError(f"{name} returned {count} numbers: return {width}, {meaning}")
        return width

    def _compile(self, name: str, width: int) -> PointFunction:
        rig = self.rig
        low = np.maximum(self.belief.mean - self.spread, self.low)
        high = np.minimum(self.belief.mean + self.spread, self.high)
        parameters = Argument(self.size, is_parameter=True, fields=self.parameter_names)
        arguments = Argument(rig.state_dim), Argument(rig.input_dim), parameters
        function = getattr(self._model, name)
        probes = rig.probes((low, high))
        return PointFunction.of(name, function, arguments, width, probes, rig.exogenous_names)


def _refuse_options_of_features(options: ModelOptions) -> None:
    if options.sensor_var is None or np.any(options.sensor_var):
        raise InputError(
            f"the task has sensor_var={brief(options.sensor_var)}: give that to the GreyBox"
        )
    prior = options.prior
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
    if "locals" in code.co_names:
        return True
    for instruction in dis.Bytecode(code):
        # From Python 3.13 on, one instruction may name two variables.
        names = instruction.argval if type(instruction.argval) is tuple else (instruction.argval,)
        if code.co_varnames[1] in names:
            return True
    return False
