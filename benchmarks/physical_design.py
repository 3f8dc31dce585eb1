"""Task-driven exploration on the physical systems, against the other agents.

    python benchmarks/physical_design.py [PART ...]

Agents are paired: in each trial, all meet the same truth and the same noise.
"""

import functools
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common.command import print_row, run_parts
from common.summaries import mean_with_error, paired_difference, signed_paired_ratio
from common.timing import Stopwatch
from common.trials import FIRST_SEED, built_in_env, predicted_excess, timed_episode

from agents import design_experiment, fit_logs, make_agent
from agents.design import information_limit
from agents.lookup.environments import make_env
from agents.running.playing import play
from gym_taskexp import TaskEnv, systems
from gym_taskexp.control.base import Controller

AGENTS = ("task_driven", "gaussian", "a_optimal", "d_optimal", "alcoi")
TRIALS = {"heaters": 18, "hills": 9, "cartpole": 45, "tanks": 18}
HELD_OUT_TRUTHS = 3
ROLLOUTS = 4096

HEATER_RUNS = 3
# The predicted excess of that many runs on the heaters' own truth, from a separate linear model.
BINARY_INPUTS_EXCESS = 0.00795
BEST_DESIGN_EXCESS = 0.00384


@functools.cache
def held_out_env(name: str, index: int) -> TaskEnv:
    """The system with each parameter moved further from its guess, by up to 30% of that gap."""
    system = systems.load(name)
    gap = system.true_parameters - system.task.belief.mean
    shares = np.random.default_rng(FIRST_SEED + index).uniform(0, 0.3, gap.shape)
    return make_env(name, {"true_parameters": system.true_parameters + shares * gap}).unwrapped


def realised_excess(env: TaskEnv, controller: Controller | None) -> float:
    return np.inf if controller is None else env.score(controller, ROLLOUTS).excess


def agent_trial(name: str, agent_name: str, trial: int) -> tuple[float, float, float]:
    """The predicted and the realised excess, and the seconds of exploring and proposing."""
    env = held_out_env(name, trial % HELD_OUT_TRUTHS)
    episodes = systems.load(name).episodes
    options = {"total_episodes": episodes} if agent_name == "alcoi" else {}
    agent = make_agent(agent_name, env.task, FIRST_SEED + trial, **options)
    with Stopwatch() as watch:
        agent.explore(env, episodes)
        controller = agent.propose()
    return predicted_excess(env, agent.runs), realised_excess(env, controller), watch.seconds


def compare_agents(name: str) -> None:
    trials = [[agent_trial(name, agent, t) for agent in AGENTS] for t in range(TRIALS[name])]
    results = np.transpose(trials, (1, 2, 0))  # agents × figures × trials
    our_predicted, our_realised, _ = results[0]
    titles = "realised", "median", "ours less", "ours over", "predicted", "ours over", "seconds"
    print_row(f"{name}, {len(trials)} trials", *titles)
    for agent, (predicted, realised, seconds) in zip(AGENTS, results, strict=True):
        is_rival = agent != AGENTS[0]
        print_row(
            f"`{agent}`",
            mean_with_error(realised),
            f"{np.median(realised):.3g}",
            paired_difference(our_realised, realised) if is_rival else "",
            signed_paired_ratio(our_realised, realised) if is_rival else "",
            mean_with_error(predicted),
            signed_paired_ratio(our_predicted, predicted) if is_rival else "",
            f"{seconds.mean():.1f}",
        )


class FileTrial(NamedTuple):
    predicted_at_truth: float
    predicted_by_fit: float
    realised: float
    design_seconds: list[float]


def run_rig(env: TaskEnv, inputs_file: Path, log_file: Path, seed: int) -> None:
    """Apply the inputs in one file, and log the run in another."""
    task = env.task
    inputs = np.loadtxt(inputs_file, delimiter=",", skiprows=1)[:, 1:]
    (run,) = play(env, task, lambda outputs, step, energy: inputs[step], seed).runs("")
    logged_inputs = np.vstack([run.inputs, run.inputs[-1:]])  # the last row has none of its own
    header = ",".join([*task.output_names, *task.input_names])
    table = np.hstack([run.states, logged_inputs])
    np.savetxt(log_file, table, delimiter=",", header=header, comments="")


def file_trial(env: TaskEnv, trial: int) -> FileTrial:
    """Runs of which the library sees only the logs, and the rig only the designs' files."""
    seed = FIRST_SEED + trial
    logs = []
    design_seconds = []
    with tempfile.TemporaryDirectory() as folder:
        inputs_file = Path(folder, "next.csv")
        for run in range(HEATER_RUNS):
            with Stopwatch() as watch:
                experiment = design_experiment(env.task, logs, seed=seed)
            design_seconds.append(watch.seconds)
            experiment.save(inputs_file)
            logs.append(Path(folder, f"run{run}.csv"))
            run_rig(env, inputs_file, logs[-1], HEATER_RUNS * seed + run)
        fit = fit_logs(env.task, logs, validate=False)
    return FileTrial(
        predicted_at_truth=predicted_excess(env, fit.runs),
        predicted_by_fit=fit.predicted_excess,
        realised=realised_excess(env, fit.controller),
        design_seconds=design_seconds,
    )


def report_file_trials(title: str, envs: list[TaskEnv]) -> float:
    """Run one trial on each env, and return their mean predicted excess at the truth."""
    trials = [file_trial(env, trial) for trial, env in enumerate(envs)]
    at_truth, by_fit, realised, design_seconds = map(np.array, zip(*trials, strict=True))
    print(f"{title}, {len(trials)} trials")
    print_row("predicted at the truth", mean_with_error(at_truth))
    print_row("predicted by the fit", mean_with_error(by_fit))
    over_prediction = f"{signed_paired_ratio(realised, by_fit)} × the fit's prediction"
    print_row("realised", mean_with_error(realised), over_prediction)
    medians = np.median(design_seconds, axis=0)
    print_row("median seconds of each design", *(f"{seconds:.2f}" for seconds in medians))
    return at_truth.mean()


def heaters() -> None:
    """Three designed runs on the heaters, through files."""
    excess = report_file_trials("its own truth", [built_in_env("heaters")] * 6)
    print(
        f"{excess / BINARY_INPUTS_EXCESS:.3f} × binary inputs, "
        f"{excess / BEST_DESIGN_EXCESS:.3f} × the best design found"
    )

    truths = [held_out_env("heaters", index) for index in range(HELD_OUT_TRUTHS)]
    envs = [truths[trial % HELD_OUT_TRUTHS] for trial in range(TRIALS["heaters"])]
    excess = report_file_trials("held-out truths", envs)
    best = np.mean([information_limit(env).constant for env in truths]) / HEATER_RUNS
    print(f"{excess / best:.3f} × their best designs found, {best:.3g}")


def hills() -> None:
    """Five agents on the hills."""
    compare_agents("hills")


def cartpole() -> None:
    """Five agents on the cart-pole."""
    compare_agents("cartpole")


def tanks() -> None:
    """Five agents on the tanks."""
    compare_agents("tanks")


def limits() -> None:
    """The best design found for each system, and the time to find it."""
    print_row("system", "c", "time")
    for name in TRIALS:
        env = make_env(name, {})
        _ = env.unwrapped.scorer.hessian  # computed on first use, which is not to be timed
        with Stopwatch() as watch:
            limit = information_limit(env)
        print_row(name, f"{limit.constant:.4g}", f"{watch.seconds:.1f} s")


def steps() -> None:
    """The time of each `ask` after an episode's first."""
    print_row("system", "median", "99th percentile", "worst")
    for name in TRIALS:
        env = built_in_env(name)
        agent = make_agent("task_driven", env.task, FIRST_SEED)
        episodes = max(3, 300 // env.task.horizon)
        ask_ms = [timed_episode(agent, env, seed).ask_ms[1:] for seed in range(episodes)]
        print_row(name, *(f"{ms:.2g} ms" for ms in np.quantile(ask_ms, [0.5, 0.99, 1])))


if __name__ == "__main__":
    run_parts(__doc__, heaters, hills, cartpole, tanks, limits, steps)
