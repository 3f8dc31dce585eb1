"""How often exploring breaks a limit, and whether the excess cost's quantile holds.

    python benchmarks/safety.py [PART ...]

Agents are paired: in each trial, all meet the same truth and the same noise.
"""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np
from common.command import print_row, run_parts
from common.summaries import mean_with_error, proportion
from common.timing import Stopwatch
from common.trials import FIRST_SEED, built_in_env, explored, predicted_excess, seeds, timed_episode
from testbeds.bounded import HOTTEST, bounded_task, lagging_heaters, truth_from_prior
from testbeds.charging import charging_task, overshoots

from agents import Agent, SafetyWarning, TaskDrivenAgent, design_experiment, make_agent
from agents.running.episode import Policy
from gym_taskexp import Task, TaskEnv, Trajectory, systems
from gym_taskexp.checks import Array
from gym_taskexp.state_bounds import Limits

# The predicted excess of the best binary inputs on the heaters, scaled to the bound by the truth.
BINARY_INPUTS_EXCESS = 0.00962


class Exploration(NamedTuple):
    """What one agent did in several trials. The arrays are trials × episodes."""

    runs: list[list[Trajectory]]
    overshoot: Array  # the furthest that a true state got past a bound: negative if none did
    has_warned: Array
    ask_ms: list[Array]  # of each episode's steps after the first

    @property
    def broke_bound(self) -> Array:
        return self.overshoot > 0


def explore(
    task: Task,
    envs: list[TaskEnv],
    agent_name: str,
    episodes: int,
    limits: Limits | None = None,
) -> Exploration:
    """One trial on each env, judged by `limits`, or else by the task's own."""
    limits = limits or task.state_limits
    runs = []
    overshoot = np.empty((len(envs), episodes))
    has_warned = np.zeros((len(envs), episodes), dtype=bool)
    ask_ms = []
    for trial, env in enumerate(envs):
        seed = FIRST_SEED + trial
        agent = make_agent(agent_name, task, seed)
        for index in range(episodes):
            episode = timed_episode(agent, env, 100 * seed + index)
            states = episode.true_states[:, : len(limits.low)]  # a rig may have unmodelled ones
            overshoot[trial, index] = np.maximum(limits.low - states, states - limits.high).max()
            if agent.safety is not None:
                has_warned[trial, index] = bool(agent.safety.unsafe) or not agent.safety.is_promised
            ask_ms.append(episode.ask_ms[1:])
        runs.append(agent.runs)
    return Exploration(runs, overshoot, has_warned, ask_ms)


def heaters(trials: int = 8) -> None:
    """Three runs on the heaters' own truth, which the guesses miss by 30%."""
    task = bounded_task("heaters")
    env = TaskEnv(task, systems.load("heaters").true_parameters)
    print_row(
        "agent", "predicted", "× binary", "broke", "highest °C", "ask: median, 99%, most (ms)"
    )
    for agent in ("task_driven", "gaussian"):
        result = explore(task, [env] * trials, agent, episodes=3)
        excess = np.array([predicted_excess(env, runs) for runs in result.runs])
        print_row(
            agent,
            mean_with_error(excess),
            mean_with_error(excess / BINARY_INPUTS_EXCESS),
            proportion(result.broke_bound),
            f"{HOTTEST + result.overshoot.max():.2f}",
            np.quantile(result.ask_ms, [0.5, 0.99, 1]).round(1),
        )


def report_violations(name: str, trials: dict[str, int], episodes: int, scored: int) -> None:
    """Each trial has its own truth from the prior. Only the first `scored` are scored."""
    task = bounded_task(name)
    excess = {}
    for agent, count in trials.items():
        envs = [TaskEnv(task, truth_from_prior(task, trial)) for trial in range(count)]
        result = explore(task, envs, agent, episodes)
        excess[agent] = np.array([predicted_excess(envs[t], result.runs[t]) for t in range(scored)])
        print_row(
            name,
            agent,
            proportion(result.broke_bound),
            f"first {result.broke_bound[:, 0].sum()}",
            f"unannounced {np.sum(result.broke_bound & ~result.has_warned)}",
            f"warned in {result.has_warned.mean():.1%}",
            f"median predicted {np.median(excess[agent]):.3g}",
        )
    ratio = excess["task_driven"].mean() / excess["gaussian"].mean()
    print_row(f"task_driven / gaussian, {scored} trials", f"means {ratio:.3g}")


def heaters_from_prior() -> None:
    """The heaters, with truths drawn from the prior."""
    report_violations("heaters", {"task_driven": 40, "gaussian": 460}, episodes=2, scored=20)


def tanks_from_prior() -> None:
    """The tanks, with truths drawn from the prior."""
    report_violations("tanks", {"task_driven": 100, "gaussian": 400}, episodes=2, scored=6)


def drone_from_prior() -> None:
    """The drone, with truths drawn from the prior, and then with no bounds."""
    report_violations("drone", {"task_driven": 60, "gaussian": 140}, episodes=5, scored=60)

    task = bounded_task("drone")
    unbounded = dataclasses.replace(task, state_bounds=None)
    envs = [TaskEnv(unbounded, truth_from_prior(task, trial)) for trial in range(20)]
    result = explore(unbounded, envs, "task_driven", episodes=5, limits=task.state_limits)
    print_row("drone", "task_driven with no bounds", proportion(result.broke_bound))


class FullCharge(Agent):
    """Asks for the largest current at every step, so that only the guard holds it back."""

    def policy(self, rng: np.random.Generator) -> Policy:
        return lambda outputs, step, energy: self.task.limits.high


def cell_guarded() -> None:
    """First episodes on the cell, with truths drawn from the prior."""
    task = charging_task()
    print_row("agent", "broke", "warned", "median room: core (K), voltage (V)")
    for kind, trials in ((FullCharge, 40), (TaskDrivenAgent, 8)):
        truths = np.array([truth_from_prior(task, trial) for trial in range(trials)])
        agents = [kind(task, seed=seed) for seed in seeds(trials)]
        for agent, truth in zip(agents, truths, strict=True):
            agent.explore(TaskEnv(task, truth), 1)
        beyond = overshoots(truths, np.hstack([agent.runs[0].inputs for agent in agents]))
        print_row(
            kind.__name__,
            proportion(beyond.max(axis=1) > 0),
            sum(bool(agent.safety.unsafe) or not agent.safety.is_promised for agent in agents),
            -np.median(beyond[:, 1:], axis=0).round(3),
        )


def cell_designed(designs: int = 2, trials: int = 20_000) -> None:
    """First runs that are designed for the cell, each played on many truths from the prior."""
    task = charging_task()
    truths = np.array([truth_from_prior(task, trial) for trial in range(trials)])
    print_row("stated chance", "broke", "by limit: charge, core, voltage")
    for seed in seeds(designs):
        experiment = design_experiment(task, seed=seed)
        is_broken = overshoots(truths, experiment.inputs) > 0
        print_row(
            f"{experiment.chance:.2%}", proportion(is_broken.any(axis=1)), is_broken.sum(axis=0)
        )


def wrong_model(trials: int = 3) -> None:
    """The heaters, with a lag that the model lacks."""
    task = bounded_task("heaters")
    print_row("lag (s)", "broke", "highest °C, by run", "warned")
    for lag in (4.0, 15.0, 60.0):
        result = explore(task, [lagging_heaters(lag)] * trials, "task_driven", episodes=3)
        print_row(
            lag,
            f"{result.broke_bound.sum()} of {result.broke_bound.size}",
            (HOTTEST + result.overshoot.max(axis=0)).round(2),
            result.has_warned.sum(),
        )


def quantiles(trials: int = 200) -> None:
    """How often the realised excess stays under `assess().quantile`."""
    print_row("data", "held", "by draws, not the quadratic", "time of `assess`")
    for name, agent_name, episodes in (("drone", "task_driven", 20), ("heaters", "gaussian", 3)):
        env = built_in_env(name)
        held = []
        is_by_draws = []
        seconds = []
        for seed in seeds(trials):
            agent = explored(env, agent_name, seed, episodes)
            with Stopwatch() as watch:
                assessment = agent.assess()
            seconds.append(watch.seconds)
            held.append(env.excess_cost(agent.propose()) <= assessment.quantile)
            is_by_draws.append(assessment.method == "draws")
        print_row(
            f"{name}, {episodes} × {agent_name}",
            proportion(held),
            f"{np.mean(is_by_draws):.0%}",
            f"{np.mean(seconds):.2g} s",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", SafetyWarning)
    run_parts(
        __doc__,
        heaters,
        heaters_from_prior,
        tanks_from_prior,
        drone_from_prior,
        cell_guarded,
        cell_designed,
        wrong_model,
        quantiles,
    )
