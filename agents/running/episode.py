"""An episode in progress, and what it asks of the policy that it plays."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from gym_taskexp.budget import admit_after
from gym_taskexp.checks import Array, InputError, finite_array, float_array
from gym_taskexp.signals import Course, Signals
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory, part

# The input for the outputs, the step, and the energy left. One policy serves one episode. A missing
# reading reaches it as NaN, unless the state is measured exactly: then as the last one that came.
Policy = Callable[[Array, int, float], ArrayLike]
_ROUNDING = 1e-9


class InformedPolicy(ABC):
    """A policy that is told of each change to the exogenous signals' usual course."""

    @abstractmethod
    def follow(self, course: Course) -> None:
        """Go on along `course`, which has the episode's past as it was, and then the forecast."""

    @abstractmethod
    def __call__(self, outputs: Array, step: int, energy: float) -> ArrayLike: ...


class ObservingPolicy(ABC):
    """A policy that is first told each step's readings as they came, and the inputs applied."""

    @abstractmethod
    def see(self, readings: Array, played: Sequence[Array]) -> None: ...

    @abstractmethod
    def __call__(self, outputs: Array, step: int, energy: float) -> ArrayLike: ...


class PlannedPolicy(InformedPolicy):
    """A policy that works from a plan, and so knows inputs before it is asked for them."""

    def follow(self, course: Course) -> None:
        """A plan that rests on no model has no use for it."""

    def stretch(self, outputs: Array, step: int, energy: float) -> Array:
        """In place of a call: its input, and those that follow whatever the readings (n × du)."""
        return np.asarray(self(outputs, step, energy))[None]

    def prepare(self, outputs: Array, energy: float) -> None:
        """Do the first step's slow work now, for a first reading that will be near `outputs`."""


class Episode:
    """Plays one policy within the task's limits, and records what happens.

    course: the exogenous signals as they were at each step so far, and then as they are forecast.
    """

    def __init__(
        self, task: Task, policy: Policy, state: Array, course: Course | None = None
    ) -> None:
        self.task = task
        self._policy = policy
        self._watcher = policy if isinstance(policy, ObservingPolicy) else None
        self.states = [state]
        self.course = course or task.course
        self._followed: Course | None = None
        self.energy = task.budget
        self.inputs: list[Array] = []
        self.asked: Array | None = None
        self._invalid_steps: list[int] = []
        self._energy_after_asked = task.budget

    @property
    def is_over(self) -> bool:
        return len(self.inputs) == self.task.horizon

    def hear(self, news: Signals | None) -> None:
        """Take in values or forecasts of signals, which start at the latest reading."""
        self.course = self._course_after(len(self.inputs), news)

    def ask(self) -> Array:
        if self.asked is None:
            self._inform_policy()
            if self._watcher is not None:
                self._watcher.see(self.states[-1], self.inputs)
            action = self._policy(self.shown(), len(self.inputs), self.energy)
            self.asked = finite_array("the policy's input", action, (self.task.input_dim,))
            steps_after = self.task.horizon - len(self.inputs) - 1
            self._energy_after_asked = admit_after(
                self.asked, self._last_input(), self.task.limit_table, self.energy, steps_after
            )
        return self.asked.copy()

    def tell(
        self, state: Array, applied: Array | None, valid: bool, news: Signals | None = None
    ) -> None:
        if self.asked is None:
            raise RuntimeError("tell() was called before ask(): call ask(state) first")
        self.course = self._course_after(len(self.inputs) + 1, news)
        if applied is None or applied.tobytes() == self.asked.tobytes():
            applied = self.asked
            self.energy = self._energy_after_asked
        else:
            self.energy = max(self.energy - self.task.limits.energy(applied), 0.0)
        if not valid:
            self._invalid_steps.append(len(self.inputs))
        self.states.append(state)
        self.inputs.append(applied)
        self.asked = None

    def play_stretch(self, step_many: Callable[[Array], tuple[Array, Array]]) -> None:
        """As `ask` and `tell` for each step of a stretch, on an env with the task's own limits."""
        assert isinstance(self._policy, PlannedPolicy)
        task = self.task
        self._inform_policy()
        wanted = self._policy.stretch(self.shown(), len(self.inputs), self.energy)
        actions = finite_array("the policy's input", wanted, (len(wanted), task.input_dim))
        # Where the energy runs out, the env's rounding may change an input, and so those after it.
        least_energy = _ROUNDING * task.budget if task.power else 0.0
        steps_after = task.horizon - len(self.inputs) - 1
        last = self._last_input()
        energy = self.energy
        count = 0
        for action in actions:
            self.energy = energy
            energy = admit_after(action, last, task.limit_table, energy, steps_after - count)
            last = action
            count += 1
            if energy < least_energy:
                break

        states, applied = step_many(actions[:count])
        if not math.isfinite(states.sum()):
            for state in states:
                finite_array("the env's state", state, (task.output_dim,))
        self.states.extend(states[:-1])
        self.inputs.extend(applied[:-1])
        self.asked = last
        self._energy_after_asked = energy
        self.tell(states[-1], applied[-1], True)

    def _course_after(self, step: int, news: Signals | None) -> Course:
        if news is None:
            return self.course
        future = self.course.told(step, news)
        return Course(future.names, np.vstack([self.course.window(0, step), future.values]))

    def _inform_policy(self) -> None:
        if self.course is self._followed:
            return
        self._followed = self.course
        if self.course.names and isinstance(self._policy, InformedPolicy):
            self._policy.follow(self.course)

    def _last_input(self) -> Array:
        return self.inputs[-1] if self.inputs else self.task.limits.rest

    def shown(self) -> Array:
        """The latest readings, as the policy gets them."""
        shown = self.states[-1].copy()
        dynamics = self.task.dynamics
        if math.isnan(sum(shown.tolist())) and dynamics.is_state_measured:
            for earlier in (*reversed(self.states), dynamics.start_moments[0]):
                shown = np.where(np.isnan(shown), earlier, shown)
                if not np.isnan(shown).any():
                    break
        return shown

    def as_run(self, source: str = "") -> Trajectory:
        """All the transitions, valid or not."""
        return Trajectory(
            np.array(self.states),
            np.reshape(self.inputs, (-1, self.task.input_dim)),
            source=source,
            exogenous=self.course.by_name(0, len(self.states)),
            has_held_inputs=True,
        )

    def runs(self, source: str) -> list[Trajectory]:
        """The unbroken stretches of valid transitions."""
        whole = self.as_run(source)
        if len(whole) and not self._invalid_steps:
            return [whole]
        firsts = [0, *(step + 1 for step in self._invalid_steps)]
        lasts = [*self._invalid_steps, len(whole)]
        spans = zip(firsts, lasts, strict=True)
        return [part(whole, first, last) for first, last in spans if last > first]


def rehearse(task: Task, policy: Policy, outputs: Array, course: Course) -> None:
    """Load what an episode runs on, and let `policy` plan for a first reading near `outputs`."""
    episode = Episode(task, lambda *_: task.limits.rest, outputs)
    start = task.dynamics.start_moments[0]
    point = task.dynamics.layout.function_arguments(start, episode.ask(), course.at(0))
    task.batch_cost(point[:, None])  # by the kernel with which the last `tell` takes features
    if isinstance(policy, PlannedPolicy):
        if course.names:
            policy.follow(course)
        policy.prepare(episode.shown(), task.budget)


def readings(task: Task, value: ArrayLike) -> Array:
    """The outputs that a rig reports. One that is missing is NaN or None."""
    try:
        return finite_array("state", value, (task.output_dim,))
    except InputError:
        array = float_array("state", value)
        missing = np.isnan(array)
        present = finite_array("state", np.where(missing, 0.0, array), (task.output_dim,))
        return np.where(missing, np.nan, present)
