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

from agents.estimation import prior_posterior
from agents.estimation.synthesis import check_synthesis, controller_for
from agents.running.episode import Episode, Policy, play, readings, rehearse
from agents.running.seeding import Stream, child_seed, generator, resolve_seed
from agents.safety.assessment import Assessment, Quadratic
from agents.safety.guard import Guard, Safety, guarded
from agents.storage import saving
from gym_taskexp.checks import Array, InputError, brief, finite_array, real_number, whole_number
from gym_taskexp.control.base import Controller, NoControllerWarning
from gym_taskexp.task import Task
from gym_taskexp.trajectory import Trajectory

MAX_EPISODES = 10_000_000
_HASTE, _MOST_GROWTH = 0.3, 0.5


class Agent(ABC):
    """A learner. Agents share the estimator and the controller synthesis, and differ in `policy`.

    A subclass writes `policy`. Whatever else it must remember between episodes goes in `memory`,
    a dict of arrays, which is saved with it. Its constructor's keywords are saved too.

    seed: fixes the agent's choices and, through `reset(seed=…)`, the env's noise. Agents with one
        seed meet the same noise.
    estimator: "least_squares", or "adaptive" to learn from the data which entries are zero.
    synthesis: "optimal" for the estimate, "averaged" over draws from the posterior, or "softmin"
        for the paper's softmin over random controllers.

    On a task with `state_bounds`, a guard stands between any policy and the rig. `safety` tells
    what it did in the episode under way, or else in the last.
    """

    _options: dict[str, Any]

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
        if not isinstance(task, Task):
            raise InputError(f"task is {brief(task)}: give a Task, such as env.unwrapped.task")
        if task.power is None and task.limits.peak_power == np.inf:
            raise InputError("the task's power is None: exploring needs a budget, or input bounds")
        check_synthesis(task, synthesis)
        self.task, self.seed, self._synthesis = task, resolve_seed(seed), synthesis
        self.episodes = 0
        self.runs: list[Trajectory] = []
        self.posterior = prior_posterior(task, estimator)
        self.memory: dict[str, Array] = {}
        self.safety: Safety | None = None
        self._episode: Episode | None = None
        self._prepared: Policy | None = None

    @abstractmethod
    def policy(self, rng: np.random.Generator) -> Policy:
        """`policy(state, step, energy_left) -> input` for one episode. Draw only on `rng`."""

    def explore(self, env: Any, episodes: int) -> None:
        """Play exactly `episodes` more episodes."""
        count = whole_number("episodes", episodes, 0, MAX_EPISODES)
        self._require_between_episodes("explore")
        for _ in range(count):
            seed = child_seed(self.seed, Stream.ENV, self.episodes)
            self._finish(play(env, self.task, self._next_policy(), seed))

    def explore_until(self, env: Any, target: float, max_episodes: int) -> Assessment:
        """Play until the excess cost's 95% quantile is at most `target`, or `max_episodes` more.

        The last assessment is returned, and its `quantile` tells which it was.
        """
        last = self.episodes + whole_number("max_episodes", max_episodes, 1, MAX_EPISODES)
        target = real_number("target", target)
        self._require_between_episodes("explore")
        self.explore(env, int(not self.posterior.count))
        while self.episodes < last:
            with warnings.catch_warnings(action="ignore", category=NoControllerWarning):
                quadratic = self._quadratic()
                quantile = quadratic.quantile()
                if quantile <= target or self.posterior.shrinks:
                    found = self._assessed(quadratic)
                    if (quantile := found.quantile) <= target:
                        return found
            # The excess falls about as 1 / data: check again well before that meets the target.
            growth = min(_HASTE * (quantile / target - 1), _MOST_GROWTH)
            ahead = int(growth * self.posterior.count / self.task.horizon)
            self.explore(env, min(max(ahead, 1), last - self.episodes))
        return self.assess()

    def fit(self) -> Array:
        """The estimate: `A` (dx × dφ), or a physical model's parameters in order."""
        if not self.posterior.count:
            raise RuntimeError("the agent has no data (0 episodes): call explore() first")
        return self.posterior.mean.copy()

    def propose(self) -> Controller:
        """The best controller of the task's class, for the estimate or as `synthesis` says."""
        return self._controller(self._synthesis)

    def predicted_excess(self) -> float:
        """The excess cost to expect of `propose()`, from the agent's own estimate alone.

        It is inf while the data leave open something that the controller needs.
        """
        posterior, rng = self.posterior, generator(self.seed, Stream.HESSIAN, self.episodes)
        blocks = self.task.controller.hessian_blocks(self._optimum(), posterior.model, rng)
        return posterior.uncertainty.predicted_excess(blocks, posterior.covariates)

    def assess(self) -> Assessment:
        """Whether `propose()` is good enough: its excess cost's mean and 95% quantile, and more."""
        return self._assessed(self._quadratic())

    def prepare(self, state: ArrayLike | None = None) -> None:
        """Do the next episode's slow work now: the fit, the Hessian, compiling and the first plan.

        That plan is for `state`, or else for the task's start. The first `ask` only mends it.
        """
        self._require_between_episodes("prepare")
        task, dynamics = self.task, self.task.dynamics
        if state is None:
            state = dynamics.start_moments[0]
            if not dynamics.reads_state:
                start = dynamics.full_states(state[:, None])
                state = dynamics.measure(start, self.posterior.rough.mean)[:, 0]
        outputs = readings(task, state)
        self._prepared = self._new_policy()
        rehearse(task, self._prepared, outputs)

    def ask(self, state: ArrayLike) -> Array:
        """The input to apply at `state`. Starts an episode if none is under way."""
        checked = readings(self.task, state)
        if self._episode is None:
            self._episode = Episode(self.task, self._next_policy(), checked)
        elif not np.array_equal(checked, self._episode.states[-1], equal_nan=True):
            raise InputError(
                f"state is {brief(checked)}, not the one last told: "
                "tell() each result, or call end_episode() before a new run"
            )
        return self._episode.ask()

    def tell(self, state: ArrayLike, applied: ArrayLike | None = None, valid: bool = True) -> bool:
        """Report the next state, and return whether that ends the episode.

        Give `applied` if the rig did not apply the input asked for, and `valid=False` to keep a
        transition, such as one that hit an end stop, out of the data.
        """
        if self._episode is None:
            raise RuntimeError("tell() was called before ask(): call ask(state) first")
        if applied is not None:
            applied = finite_array("applied", applied, (self.task.input_dim,))
        self._episode.tell(readings(self.task, state), applied, valid)
        is_over = self._episode.is_over
        if is_over:
            self.end_episode()
        return is_over

    def end_episode(self) -> None:
        """End an ask-and-tell episode before its horizon, keeping its data."""
        episode, self._episode = self._episode, None
        if episode is not None and episode.inputs:
            self._finish(episode)

    def observe(self, runs: Iterable[Trajectory]) -> None:
        """Learn from runs that were recorded elsewhere. They do not count as episodes."""
        runs = [runs] if isinstance(runs, Trajectory) else list(runs)
        for run in runs:
            self.task.check_fits(run)
        self.posterior = self.posterior.updated(*runs)
        self.runs += runs
        self._prepared = None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the agent to one .npz file, without pickle. It replaces only a saved agent."""
        self._require_between_episodes("save")
        saving.save(self, Path(path))

    @classmethod
    def load(cls, path: str | os.PathLike[str], task: Task, **options: Any) -> Self:
        """A saved agent of this class. Code is not saved: pass again options that were objects."""
        return saving.read(path, task, lambda _: cls, options)

    def _controller(self, synthesis: str) -> Controller:
        self.fit()
        rng = generator(self.seed, Stream.PROPOSAL, self.episodes)
        return controller_for(self.posterior, synthesis, rng)

    def _optimum(self) -> Controller:
        """Hessians are taken at the estimate's own optimum, which an averaged controller is not."""
        return self._controller("optimal") if self._synthesis == "averaged" else self.propose()

    def _quadratic(self) -> Quadratic:
        rng = generator(self.seed, Stream.HESSIAN, self.episodes)
        return Quadratic(self.posterior, self._optimum(), rng)

    def _assessed(self, quadratic: Quadratic) -> Assessment:
        controller = self.propose() if self._synthesis == "averaged" else quadratic.best
        return quadratic.assess(controller, generator(self.seed, Stream.ASSESSMENT, self.episodes))

    def _new_policy(self) -> Policy:
        policy = self.policy(generator(self.seed, Stream.POLICY, self.episodes))
        return guarded(policy, self.posterior, self.runs, self.seed, self.episodes)

    def _next_policy(self) -> Policy:
        policy, self._prepared = self._prepared or self._new_policy(), None
        self.safety = policy.safety if isinstance(policy, Guard) else None
        return policy

    def _finish(self, episode: Episode) -> None:
        self.observe(episode.runs(f"episode {self.episodes}"))
        self.episodes += 1

    def _require_between_episodes(self, action: str) -> None:
        if self._episode is not None:
            raise RuntimeError(f"cannot {action} in mid-episode: call end_episode() first")
