"""Task-driven exploration on the physical systems, against the other agents.

    python benchmarks/physical_design.py [heaters] [hills] [cartpole] [tanks] [limits] [steps]

Agents are paired: in each trial, all meet the same truth and the same noise.
"""

import functools
import tempfile
import time
from pathlib import Path

import numpy as np
from common import FIRST_SEED, row, run_parts, summary
from scipy import stats

from agents import design_experiment, fit_logs, make_agent
from agents.design import information_limit
from agents.lookup.environments import make_env
from agents.running.episode import play
from gym_taskexp import systems
from gym_taskexp.information import covariates_of

AGENTS = ("task_driven", "gaussian", "a_optimal", "d_optimal", "alcoi")
TRIALS = {"heaters": 18, "hills": 9, "cartpole": 45, "tanks": 18}
TRUTHS, ROLLOUTS = 3, 4096
BINARY, BEST_FOUND = 0.00795, 0.00384  # for three runs on the heaters' own truth


@functools.cache
def held_out(name, index):
    """The system with each parameter moved further from its guess, by up to 30% of that gap."""
    system = systems.load(name)
    gap = system.true_parameters - system.task.belief.mean
    shares = np.random.default_rng(FIRST_SEED + index).uniform(0, 0.3, gap.shape)
    return make_env(name, {"true_parameters": system.true_parameters + shares * gap}).unwrapped


def outcome(env, runs, controller):
    """The excess that the runs predict at the truth, and the controller's own."""
    predicted = env.scorer.predicted_excess(covariates_of(env.task, env.scorer.model, runs))
    return predicted, np.inf if controller is None else env.score(controller, ROLLOUTS).excess


def explored(name, agent, trial):
    env, episodes = held_out(name, trial % TRUTHS), systems.load(name).episodes
    options = {"total_episodes": episodes} if agent == "alcoi" else {}
    learner, began = make_agent(agent, env.task, FIRST_SEED + trial, **options), time.process_time()
    learner.explore(env, episodes)
    controller, seconds = learner.propose(), time.process_time() - began
    return *outcome(env, learner.runs, controller), seconds


def ratio(ours, theirs):
    """Of the means, with a 95% bootstrap interval over the pairs if theirs is surely positive."""
    picks = np.random.default_rng(0).integers(len(ours), size=(10_000, len(ours)))
    above, below = ours[picks].mean(axis=1), theirs[picks].mean(axis=1)
    low, high = np.quantile(above / below, [0.025, 0.975])
    interval = f" ({low:.3g} to {high:.3g})" if np.mean(below > 0) > 0.999 else ""
    return f"{ours.mean() / theirs.mean():.3g}{interval}"


def difference(ours, theirs):
    """Of the means, with a 95% interval over the pairs. An excess may be negative."""
    low, high = stats.ttest_rel(ours, theirs).confidence_interval()
    return f"{np.mean(ours - theirs):.3g} ({low:.3g} to {high:.3g})"


def print_table(name, results):
    """`results` is trials × agents × (predicted, realised, seconds). Ours is the first agent."""
    titles = "realised", "median", "ours less", "ours over", "predicted", "ours over", "seconds"
    row(f"{name}, {len(results)} trials", *titles)
    ours = results[:, 0].T
    for agent, own in zip(AGENTS, results.transpose(1, 2, 0), strict=True):
        predicted, realised, seconds = own
        gap = share = forecast = ""
        if agent != AGENTS[0]:
            gap, share = difference(ours[1], realised), ratio(ours[1], realised)
            forecast = ratio(ours[0], predicted)
        cells = summary(realised), f"{np.median(realised):.3g}", gap, share, summary(predicted)
        row(f"`{agent}`", *cells, forecast, f"{seconds.mean():.1f}")


def compare(name):
    trials = range(TRIALS[name])
    print_table(name, np.array([[explored(name, agent, t) for agent in AGENTS] for t in trials]))


def through_files(env, trial):
    """Three runs, of which the library sees only logs, and the rig only the designs' files."""
    task, logs, seconds = env.task, [], []
    with tempfile.TemporaryDirectory() as folder:
        for index in range(3):
            began = time.process_time()
            experiment = design_experiment(task, logs, seed=FIRST_SEED + trial)
            seconds.append(time.process_time() - began)
            experiment.save(Path(folder, "next.csv"))
            inputs = np.loadtxt(Path(folder, "next.csv"), delimiter=",", skiprows=1)[:, 1:]
            seed = 3 * (FIRST_SEED + trial) + index
            (run,) = play(env, task, lambda y, h, energy, u=inputs: u[h], seed).runs("")
            table = np.hstack([run.states, np.vstack([run.inputs, run.inputs[-1:]])])
            logs.append(Path(folder, f"run{index}.csv"))
            header = ",".join([*task.output_names, *task.input_names])
            np.savetxt(logs[-1], table, delimiter=",", header=header, comments="")
        fit = fit_logs(task, logs, validate=False)
    return *outcome(env, fit.runs, fit.controller), fit.predicted_excess, *seconds


def print_heaters(title, results):
    predicted, realised, own, *seconds = results.T
    print(f"{title}, {len(results)} trials")
    row("predicted at the truth", summary(predicted))
    row("predicted by the fit", summary(own))
    row("realised", summary(realised), f"{ratio(realised, own)} × the fit's prediction")
    row("median seconds of each design", *(f"{np.median(s):.2f}" for s in seconds))
    return predicted.mean()


def heaters():
    env = make_env("heaters", {}).unwrapped
    mean = print_heaters("its own truth", np.array([through_files(env, t) for t in range(6)]))
    print(f"{mean / BINARY:.3f} × binary inputs, {mean / BEST_FOUND:.3f} × the best design found")
    trials = [through_files(held_out("heaters", t % TRUTHS), t) for t in range(TRIALS["heaters"])]
    mean = print_heaters("held-out truths", np.array(trials))
    best = np.mean([information_limit(held_out("heaters", i)).constant for i in range(TRUTHS)]) / 3
    print(f"{mean / best:.3f} × their best designs found, {best:.3g}")


def hills():
    compare("hills")


def cartpole():
    compare("cartpole")


def tanks():
    compare("tanks")


def limits():
    for name in TRIALS:
        env = make_env(name, {})
        _, began = env.unwrapped.scorer.hessian, time.process_time()
        row(name, f"{information_limit(env).constant:.4g}", f"{time.process_time() - began:.1f} s")


def steps():
    """The time of each `ask` after an episode's first."""
    for name in TRIALS:
        env, times = make_env(name, {}).unwrapped, []
        agent = make_agent("task_driven", env.task, FIRST_SEED)
        for episode in range(max(3, 300 // env.task.horizon)):
            outputs = env.reset(seed=episode)[1]["state"]
            for step in range(env.task.horizon):
                began = time.process_time()
                action = agent.ask(outputs)
                times += [1e3 * (time.process_time() - began)] if step else []
                outputs = env.step(action)[4]["state"]
                agent.tell(outputs)
        row(name, *(f"{t:.2g} ms" for t in np.quantile(times, [0.5, 0.99, 1])))


if __name__ == "__main__":
    run_parts(heaters, hills, cartpole, tanks, limits, steps)
