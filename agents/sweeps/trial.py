"""One trial: explore, and at each checkpoint fit, propose and score. It touches no run folder."""

from __future__ import annotations

import contextlib
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from threadpoolctl import threadpool_limits

from agents.base import Agent
from agents.lookup.environments import make_env
from agents.lookup.references import Codes, pinned
from agents.registry import make_agent
from agents.running.seeding import Stream, child_seed
from agents.safety.guard import SafetyWarning
from agents.storage.records import Result
from agents.storage.settings import Trial
from agents.sweeps.trial_files import trial_files
from gym_taskexp.control.base import Controller, NoControllerWarning
from gym_taskexp.information import covariates_of
from gym_taskexp.scoring import Scorer
from gym_taskexp.task import Task

_METER_BATCH = 4096


class _Meter(gym.Wrapper[Any, Any, Any, Any]):
    """Counts what the env applied, whether or not the agent kept that step as data.

    violations: the episodes in which the true state broke a bound.
    """

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._limits, self._energy = env.unwrapped.task.limits, 0.0
        self._applied: list[np.ndarray] = []
        self._system, self._is_watching, self.violations = env.unwrapped, False, 0

    def reset(self, **keywords: Any) -> Any:
        result = self.env.reset(**keywords)
        self._is_watching = self._system.task.has_state_bounds
        self._watch()
        return result

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self._applied.append(np.array(result[4].get("applied_action", action), float).ravel())
        if len(self._applied) >= _METER_BATCH:
            self.read()
        self._watch()
        return result

    def step_many(self, actions: np.ndarray) -> Any:
        """Only tasks with no state bounds are played this way, so there is nothing to watch."""
        readings, applied = self.env.get_wrapper_attr("step_many")(actions)
        self._applied.extend(applied)
        if len(self._applied) >= _METER_BATCH:
            self.read()
        return readings, applied

    def read(self) -> float:
        if self._applied:
            self._energy += self._limits.energy(np.array(self._applied))
            self._applied.clear()
        return self._energy

    def _watch(self) -> None:
        if self._is_watching and self._system.is_outside:
            self._is_watching, self.violations = False, self.violations + 1


def run_trial(trial: Trial, codes: Codes, on_episode: Callable[[], Any] = lambda: None) -> Result:
    """`codes` is the user's code as the sweep began with it, whatever is on this disk now."""
    try:
        with pinned(codes):
            return Result(trial, _run(trial, on_episode))
    except (Exception, SystemExit):
        return Result(trial, {}, traceback.format_exc())


def _run(trial: Trial, on_episode: Callable[[], Any]) -> dict[str, bytes]:
    setup, started = trial.setup, time.perf_counter()
    env = _Meter(make_env(setup.env, setup.env_options))
    system: Any = env.unwrapped
    scorer = system.scorer
    # The seed ignores the setup, so that all agents of a trial number meet the same noise.
    seed = child_seed(trial.seed, Stream.TRIAL, trial.number)
    agent = make_agent(setup.agent, system.task, seed, **setup.agent_options)
    rows, estimates, controllers, unpromised = [], [], [], 0
    exploring = proposing = 0.0
    # An early estimate may have no controller. Its score says so, and the trial goes on.
    with _one_thread(), warnings.catch_warnings(action="ignore", category=NoControllerWarning):
        warnings.simplefilter("ignore", SafetyWarning)  # the metrics tell
        for checkpoint in setup.checkpoints:
            for _ in range(checkpoint - agent.episodes):
                began = time.process_time()
                agent.explore(env, 1)
                exploring += time.process_time() - began
                unpromised += agent.safety is not None and not agent.safety.is_promised
                on_episode()
            began = time.process_time()
            estimates.append(agent.fit())
            controllers.append(agent.propose())
            proposing = time.process_time() - began  # only the last is the agent's own need
            covariates = _true_covariates(agent, scorer)
            found = estimates[-1], controllers[-1], covariates
            rows.append(_measure(agent, scorer, *found, env.read()))
            if agent.task.has_state_bounds:
                rows[-1] |= {"violations": env.violations, "unpromised": unpromised}
    seconds = {"seconds": time.perf_counter() - started, "agent_seconds": exploring + proposing}
    return trial_files(trial, agent, rows, estimates, controllers, covariates, seconds)


def _true_covariates(agent: Agent, scorer: Scorer) -> np.ndarray:
    """The filter's information depends on the model, and a poor estimate can flatter it."""
    if agent.task.dynamics.is_regression:
        return agent.posterior.covariates
    return covariates_of(agent.task, scorer.model, [*agent.task.prior.data, *agent.runs])


def _measure(
    agent: Agent,
    scorer: Scorer,
    estimate: np.ndarray,
    controller: Controller,
    covariates: np.ndarray,
    energy: float,
) -> dict[str, float]:
    score = scorer.score(controller)
    predicted, posterior = scorer.predicted_excess(covariates), agent.posterior
    if posterior.shrinks:  # its covariance is its own, and does not follow from the covariates
        predicted = posterior.uncertainty.predicted_excess(scorer.hessian, posterior.covariates)
    row = {
        "episode": agent.episodes,
        "excess_cost": score.excess,
        "excess_cost_se": score.standard_error,
        "predicted_excess": predicted,
        "estimation_error": float(np.linalg.norm(estimate - scorer.model.matrix, ord=2)),
        "lambda_min": _least_information(scorer.task, covariates),
        "energy_used": energy,
    }
    if hasattr(agent, "own_controller"):
        row["own_policy_excess"] = scorer.score(agent.own_controller(), 2048).excess
    return row


def _least_information(task: Task, covariates: np.ndarray) -> float:
    if not task.dynamics.is_regression:  # the filter gives none on what is held, or each run's own
        shared = task.belief.free.ravel() & ~task.dynamics.per_run
        covariates = covariates[np.ix_(shared, shared)]
    return max(float(min(np.linalg.eigvalsh(covariates), default=0.0)), 0.0)


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """Workers crawl without this, and a sum's rounding would depend on the machine's cores."""
    torch = sys.modules.get("torch")
    with threadpool_limits(1), contextlib.ExitStack() as restore:
        if torch is not None:
            restore.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        yield
