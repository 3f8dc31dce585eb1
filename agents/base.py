"""The interface of every agent: explore, fit, propose."""

from __future__ import annotations

import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from agents.arguments import check_can_explore, true_or_false
from agents.estimation import Posterior, prior_posterior
from agents.estimation.synthesis import check_synthesis, controller_for
from agents.running.episode import Episode, Policy, readings, rehearse
from agents.running.playing import play
from agents.running.seeding import Stream, child_seed, generator, resolve_seed
from agents.running.signal_argument import given_signals
from agents.safety.assessment import Assessment, assess
from agents.safety.excess import QuadraticExcess
from agents.safety.safety_filter import SafetyFilter, guarded
from agents.safety.status import Safety
from agents.storage import saving
from gym_taskexp.checks import Array, InputError, brief, finite_array, real_number, whole_number
from gym_taskexp.control.base import Controller, NoControllerWarning
from gym_taskexp.control.blocks import checked_blocks
from gym_taskexp.control.lqr.synthesis import NotOptimalWarning
from gym_taskexp.pickling import HoldsFunctions
from gym_taskexp.signals import Course, Signals
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

MAX_EPISODES = 10_000_000
# `explore_until` checks again after this share of the data that the target seems to need, and
# before the data have grown by more than the second share.
_SHARE_OF_FORECAST = 0.3
_MOST_GROWTH = 0.5


class Agent(HoldsFunctions, ABC):
    """A learner. Agents share the estimator and the controller synthesis, and differ in `policy`.

    A subclass writes `policy`. Whatever else it must remember between episodes goes in `memory`.
    That is saved with it, and so are its constructor's keywords. On a task with any constraint, a
    safety filter stands between any policy and the rig.

    Args:
        task: What the agent may know. It needs a budget or input bounds.
        seed: Fixes the agent's choices and, through `reset(seed=…)`, the env's noise. Agents with
            one seed meet the same noise.
        estimator: "least_squares", or "adaptive" to learn from the data which entries are zero.
        synthesis: "optimal" for the estimate, "averaged" over draws from the posterior, or
            "softmin" for the paper's softmin over random controllers.

    Attributes:
        episodes: How many episodes it has played.
        runs: All its data, played or observed.
        posterior: What the data and the prior say about the parameters.
        memory: A dict of arrays, for a subclass.
        safety: What the safety filter did in the episode under way, or else in the last.

    Example:
        >>> import gymnasium as gym
        >>> from agents import Agent
        >>> from gym_taskexp.systems import ENV_IDS
        >>> class Noise(Agent):
        ...     def policy(self, rng):
        ...         return lambda state, step, energy: rng.normal(size=self.task.input_dim)
        >>> env = gym.make(ENV_IDS["drone"])
        >>> agent = Noise(env.unwrapped.task, seed=0)
        >>> agent.explore(env, 2)
        >>> agent.fit().shape == agent.task.shape
        True
    """

    _options: dict[str, Any]
    _is_ending_episode = False
    _given_at_start: frozenset[str] = frozenset()  # the signals, when an episode last began

    def __new__(cls, *args: Any, **options: Any) -> Self:
        agent = super().__new__(cls)
        agent._options = saving.constructor_options(cls, args, options)
        return agent

    def __init__(
        self,
        task: Task,
        *,
        seed: int | None = None,
        estimator: str = "least_squares",
        synthesis: str = "optimal",
    ) -> None:
        check_can_explore(task)
        check_synthesis(task, synthesis)
        self.task = task
        self.seed = resolve_seed(seed)
        self.episodes = 0
        self.runs: list[Trajectory] = []
        self.posterior = prior_posterior(task, estimator)
        self.memory: dict[str, Array] = {}
        self.safety: Safety | None = None
        self._synthesis = synthesis
        self._episode: Episode | None = None
        self._prepared: Policy | None = None

    @abstractmethod
    def policy(self, rng: np.random.Generator) -> Policy:
        """Make the policy for one episode.

        Args:
            rng: The only source of randomness that the policy may use.

        Returns:
            A function `policy(state, step, energy_left)` that gives the input. With a last argument
            `d`, it also gets the exogenous signals at that step.
        """

    def explore(self, env: Any, episodes: int) -> None:
        """Play more episodes.

        Args:
            env: The task's env, which is only reset and stepped.
            episodes: Exactly how many.
        """
        count = whole_number("episodes", episodes, 0, MAX_EPISODES)
        self._require_between_episodes("explore")
        for _ in range(count):
            seed = child_seed(self.seed, Stream.ENV, self.episodes)
            self._finish(play(env, self.task, self._next_policy(), seed))

    def explore_until(self, env: Any, target: float, max_episodes: int) -> Assessment:
        """Play until the controller is good enough.

        Args:
            env: As for `explore`.
            target: The excess cost that its 95% quantile is to reach.
            max_episodes: The most further episodes to play.

        Returns:
            The last assessment, whose `quantile` tells whether the target was met.
        """
        last_episode = self.episodes + whole_number("max_episodes", max_episodes, 1, MAX_EPISODES)
        target = real_number("target", target)
        self._require_between_episodes("explore")
        if not self.posterior.count:
            self.explore(env, 1)
        while self.episodes < last_episode:
            with warnings.catch_warnings(action="ignore", category=NoControllerWarning):
                quadratic = self._quadratic()
                quantile = quadratic.quantile()
                if quantile <= target or self.posterior.shrinks:
                    assessment = self._assessment(quadratic)
                    quantile = assessment.quantile
                    if quantile <= target:
                        return _with_warnings(assessment)
            # The excess cost falls about as 1 / data.
            growth = min(_SHARE_OF_FORECAST * (quantile / target - 1), _MOST_GROWTH)
            episodes = max(int(growth * self.posterior.count / self.task.horizon), 1)
            self.explore(env, min(episodes, last_episode - self.episodes))
        return self.assess()

    def fit(self) -> Array:
        """Return the estimate: `A` (dx × dφ), or a physical model's parameters in order."""
        self._require_data()
        return self.posterior.mean.copy()

    def propose(self) -> Controller:
        """Return the best controller of the task's class, in the sense that `synthesis` gives."""
        return self._controller(self._synthesis)

    def predicted_excess(self) -> float:
        """Return the excess cost to expect of `propose()`, from the agent's own estimate alone.

        It is inf while the data leave open something that the controller needs.
        """
        posterior = self.posterior
        rng = self._generator(Stream.HESSIAN)
        blocks = self.task.controller.hessian_blocks(self._optimum(), posterior.model, rng)
        blocks = checked_blocks(self.task, 1, blocks)
        return posterior.uncertainty.predicted_excess(blocks, posterior.covariates)

    def assess(self) -> Assessment:
        """Return how `propose()` may do: its cost beside the floor, its excess, and its risks.

        Each of the assessment's `warnings` is given as a Python warning too.
        """
        return _with_warnings(self._assessment(self._quadratic()))

    def prepare(self, state: ArrayLike | None = None, exogenous: Signals | None = None) -> None:
        """Do the next episode's slow work now: the fit, the Hessian, compiling and the first plan.

        Args:
            state: The reading to plan for, or None for the task's start. The first `ask` only has
                to mend that plan.
            exogenous: The values or forecasts to plan for, which the first `ask` is to be given.
        """
        self._require_between_episodes("prepare")
        course = self.task.course.told(0, exogenous)
        outputs = readings(self.task, self._outputs_at_start(course) if state is None else state)
        self._given_at_start |= _names_in(exogenous)
        self._prepared = self._new_policy()
        rehearse(self.task, self._prepared, outputs, course)

    def ask(self, state: ArrayLike, exogenous: Signals | None = None) -> Array:
        """Return the input to apply, and start an episode if none is under way.

        Args:
            state: The rig's outputs now. A missing one is NaN or None.
            exogenous: For some signals, a value that holds from now on, or a forecast that starts
                now and whose last value holds. Each episode starts afresh, on the usual course.
        """
        outputs = readings(self.task, state)
        if self._episode is None:
            course = self.task.course.told(0, exogenous)
            self._warn_of_forgotten_signals(_names_in(exogenous))
            self._episode = Episode(self.task, self._next_policy(), outputs, course)
        elif np.array_equal(outputs, self._episode.states[-1], equal_nan=True):
            self._episode.hear(exogenous)
        else:
            raise InputError(
                f"state is {brief(outputs)}, not the one last told: "
                "tell() each result, or call end_episode() before a new run"
            )
        return self._episode.ask()

    def tell(
        self,
        state: ArrayLike,
        applied: ArrayLike | None = None,
        valid: bool = True,
        exogenous: Signals | None = None,
    ) -> bool:
        """Report what followed the input that `ask` gave.

        Args:
            state: The rig's next outputs.
            applied: The input that the rig applied, if it was not the one asked for.
            valid: False keeps this transition out of the data, as when it hit an end stop.
            exogenous: As for `ask`, from this reading on. No `ask` follows an episode's last one.

        Returns:
            Whether that ends the episode.
        """
        if self._episode is None:
            raise RuntimeError("tell() was called before ask(): call ask(state) first")
        if applied is not None:
            applied = finite_array("applied", applied, (self.task.input_dim,))
        self._episode.tell(readings(self.task, state), applied, valid, exogenous)
        is_over = self._episode.is_over
        if is_over:
            self.end_episode()
        return is_over

    def end_episode(self) -> None:
        """End an ask-and-tell episode before its horizon, keeping its data."""
        episode = self._episode
        self._episode = None
        if episode is not None and episode.inputs:
            self._finish(episode)

    def observe(self, runs: Iterable[Trajectory], *, check: bool = True) -> None:
        """Learn from runs that were recorded elsewhere. They do not count as episodes.

        Args:
            runs: A trajectory or several, as `read_logs` returns them. They are taken as they are.
            check: Whether to run the checks of `fit_logs` on them. Each fault gives a Python
                warning, and none changes the estimate.
        """
        check = true_or_false("check", check)
        is_several = isinstance(runs, Iterable) and not isinstance(runs, str | np.ndarray)
        new_runs: list[Any] = list(runs) if is_several else [runs]
        for run in new_runs:
            self.task.check_fits(run)
        posterior = self.posterior.updated(*new_runs)
        if check and not self._is_ending_episode:
            self._warn_of_faults(posterior, new_runs)
        self.posterior = posterior
        self.runs += new_runs
        self._prepared = None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the agent to one .npz file, without pickle, between episodes.

        Args:
            path: The file. Only a saved agent there is replaced.
        """
        self._require_between_episodes("save")
        saving.save(self, Path(path))

    @classmethod
    def load(cls, path: str | os.PathLike[str], task: Task, **options: Any) -> Self:
        """Read a saved agent of this class.

        Args:
            path: A file from `save`.
            task: The task that it explored, since no code is saved.
            **options: Options to change, and again any that were objects.
        """
        return saving.read(path, task, lambda _: cls, options)

    def _may_hold_closures(self) -> bool:
        has_policy = self._episode is not None or self._prepared is not None
        return has_policy or super()._may_hold_closures()

    def _generator(self, stream: Stream) -> np.random.Generator:
        return generator(self.seed, stream, self.episodes)

    def _controller(self, synthesis: str) -> Controller:
        self._require_data()
        return controller_for(self.posterior, synthesis, self._generator(Stream.PROPOSAL))

    def _optimum(self) -> Controller:
        """Hessians are taken at the estimate's own optimum, which an averaged controller is not."""
        return self._controller("optimal") if self._synthesis == "averaged" else self.propose()

    def _quadratic(self) -> QuadraticExcess:
        return QuadraticExcess(self.posterior, self._optimum(), self._generator(Stream.HESSIAN))

    def _assessment(self, quadratic: QuadraticExcess) -> Assessment:
        controller = self.propose() if self._synthesis == "averaged" else quadratic.best
        return assess(quadratic, controller, self._generator(Stream.ASSESSMENT))

    def _outputs_at_start(self, course: Course) -> Array:
        dynamics = self.task.dynamics
        start = dynamics.start_moments[0]
        if dynamics.reads_state:
            return start
        full_state = dynamics.full_states(start[:, None])
        (schedule,) = dynamics.schedule_along(course, 0, 1)
        return dynamics.measure(full_state, self.posterior.rough.mean, schedule)[:, 0]

    def _new_policy(self) -> Policy:
        policy = given_signals(self.task, self.policy(self._generator(Stream.POLICY)))
        return guarded(policy, self.posterior, self.runs, self.seed, self.episodes)

    def _next_policy(self) -> Policy:
        policy = self._prepared or self._new_policy()
        self._prepared = None
        self.safety = policy.safety if isinstance(policy, SafetyFilter) else None
        return policy

    def _finish(self, episode: Episode) -> None:
        # A subclass may override `observe(runs)` to see every run, so `check` cannot be passed.
        self._is_ending_episode = True
        try:
            self.observe(episode.runs(f"episode {self.episodes}"))
        finally:
            del self._is_ending_episode
        self.episodes += 1

    def _warn_of_faults(self, posterior: Posterior, runs: list[Trajectory]) -> None:
        # Imported here, so that an agent that only plays never waits for it.
        from agents.diagnostics import DiagnosticWarning, find_faults

        for line in find_faults(self.posterior, posterior, runs):
            warnings.warn(line, DiagnosticWarning, stacklevel=3)

    def _warn_of_forgotten_signals(self, given: frozenset[str]) -> None:
        """The fit would take the usual course of such a signal for what the rig met."""
        for name in sorted(self._given_at_start - given):
            if name in self.task.dynamics.signals_read:
                warnings.warn(
                    f"{name} was given before, but this episode starts on its usual course: "
                    f"give each episode's first ask exogenous={{{name!r}: …}}",
                    stacklevel=3,
                )
        self._given_at_start = given

    def _require_data(self) -> None:
        if not self.posterior.count:
            raise RuntimeError("the agent has no data (0 episodes): call explore() first")

    def _require_between_episodes(self, action: str) -> None:
        if self._episode is not None:
            raise RuntimeError(f"cannot {action} in mid-episode: call end_episode() first")


def _names_in(signals: Signals | None) -> frozenset[str]:
    return frozenset(() if signals is None else signals.keys())


def _with_warnings(assessment: Assessment) -> Assessment:
    for line in assessment.warnings:
        warnings.warn(line, NotOptimalWarning, stacklevel=3)
    return assessment
