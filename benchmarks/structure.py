"""What adaptive shrinkage and averaged synthesis gain, and whether their intervals hold."""

import dataclasses
import functools
import os
import time
import warnings
from pathlib import Path

import numpy as np
from common import FIRST_SEED, over_seeds, row, run_parts

from agents import make_agent
from agents.estimation import prior_posterior
from agents.estimation.adaptive import Adaptive
from agents.estimation.least_squares import LeastSquares
from agents.estimation.nulls import nulls
from agents.estimation.synthesis import controller_for
from agents.lookup.environments import make_env
from agents.lookup.references import load_module
from agents.offline.validation import validated
from agents.reports.statistics import bootstrap
from agents.sweeps.sweep import checkpoints
from gym_taskexp import TaskEnv, read_logs

BOTH = {"estimator": "adaptive", "synthesis": "averaged"}
SMALL = 3.0  # an effect of fewer least-squares standard errors is small
FAINT_EPISODES = (10, 20, 40, 80)
trials = functools.partial(over_seeds, jobs=int(os.environ.get("JOBS", "1")))


@functools.cache
def system(name):
    return make_env(name, {}).unwrapped


def drone(kind, seed):
    """The built-in drone; one with other gains, drag and two couplings; or one with no zeros."""
    rng, matrix = np.random.default_rng([seed, 1]), system("drone").scorer.model.matrix.copy()
    if kind == "sparse":
        matrix[matrix != np.eye(6, 10)] *= rng.uniform(0.7, 1.3, 7)
        matrix[[3, 4, 5], [3, 4, 5]] -= rng.uniform(0.01, 0.1, 3) * (rng.random(3) < 0.5)
        places = rng.choice(np.argwhere(matrix[3:, 3:9] == 0), 2, replace=False) + 3
        matrix[*places.T] = rng.choice([-1, 1], 2) * rng.uniform(0.01, 0.06, 2)
    elif kind != "built-in":
        matrix += kind * rng.standard_normal(matrix.shape)
    return TaskEnv(system("drone").task, matrix)


def explored(env, name, seed, episodes, options):
    agent = make_agent(name, env.task, seed, **options)
    agent.explore(env, episodes)
    return agent


def plain_excess(env, agent):
    """Of least squares on the adaptive agent's own data."""
    return env.excess_cost(
        controller_for(agent.posterior.plain, "optimal", np.random.default_rng(0))
    )


def coverage(posterior, truth):
    """For zero, small and large effects: how many, and how many each kind of interval holds."""
    size, (low, high) = np.abs(truth - nulls(posterior.task)), posterior.intervals()
    is_large = size >= SMALL * posterior.plain.errors
    inside = (low <= truth) & (truth <= high)
    near = np.abs(posterior.mean - truth) <= 1.96 * posterior.errors
    kinds = size == 0, (size > 0) & ~is_large, is_large
    return [np.sum(kind & held) for kind in kinds for held in (True, inside, near)]


def describe_coverage(counts):
    totals = counts.sum(axis=0).reshape(3, 3)
    return [f"{a / n:.1%}, {b / n:.1%} of {n:,.0f}" if n else "none" for n, a, b in totals]


def interval(statistic, *samples):
    return "{:.3g} [{:.3g}, {:.3g}]".format(*bootstrap(statistic, *samples))


def ratio(first, second):
    return interval(lambda a, b: a.mean() / b.mean(), first, second)


def spread(values):
    return interval(np.mean, values), *(f"{v:.3g}" for v in np.percentile(values, [50, 90]))


def drone_trial(seed, kind):
    env = drone(kind, seed)
    default, agent = (explored(env, "task_driven", seed, 50, options) for options in ({}, BOTH))
    excess = [env.excess_cost(each.propose()) for each in (default, agent)]
    return *excess, plain_excess(env, agent), *coverage(agent.posterior, env.scorer.model.matrix)


def drones():
    row("drone", "default", "both", "ratio", "ratio on the same data", "zero", "small", "large")
    for kind in ("built-in", "sparse", 0.003, 0.01, 0.03):
        found = trials(drone_trial, 100 if isinstance(kind, str) else 200, kind)
        default, both, plain = found.T[:3]
        means = (interval(np.mean, each) for each in (default, both))
        row(
            kind, *means, ratio(both, default), ratio(both, plain), *describe_coverage(found[:, 3:])
        )


def faint_trial(seed, options):
    env = TaskEnv(faint_task(), system("drone").scorer.model.matrix)
    agent, excess = make_agent("task_driven", env.task, seed, **options), []
    for episodes in FAINT_EPISODES:
        agent.explore(env, episodes - agent.episodes)
        excess.append(env.excess_cost(agent.propose()))
    return excess


@functools.cache
def faint_task():
    return dataclasses.replace(system("drone").task, noise_var=5.0)


def faint():
    """So much noise that the inputs' gains emerge slowly, and look like zeros until then."""
    row("episodes", "default", "both", "ratio")
    found = [trials(faint_trial, 30, options).T for options in ({}, BOTH)]
    for episodes, default, both in zip(FAINT_EPISODES, *found, strict=True):
        row(episodes, interval(np.mean, default), interval(np.mean, both), ratio(both, default))


def lone():
    """One more effect among the drone's zeros, by its size in least-squares standard errors."""
    env, entry = system("drone"), (3, 7)
    task, matrix = env.task, env.scorer.model.matrix.copy()
    seen = explored(env, "gaussian", FIRST_SEED, 50, {}).posterior
    root, rng = seen.factor[:, : task.feature_dim], np.random.default_rng(FIRST_SEED)
    row(
        "size", "squared error, against least squares", "interval holds it", "± 1.96 errors hold it"
    )
    for size in (0.5, 1, 2, 3, 4, 5, 6, 8):
        matrix[entry], found = size * seen.errors[entry], []
        for _ in range(200):
            targets = rng.normal(root @ matrix.T, np.sqrt(seen.noise_var))
            own = Adaptive(LeastSquares.from_rows(task, np.c_[root, targets], seen.count))
            low, high, mean = (part[entry] - matrix[entry] for part in (*own.intervals(), own.mean))
            near = abs(mean) <= 1.96 * own.errors[entry]
            found.append(((mean / seen.errors[entry]) ** 2, low <= 0 <= high, near))
        squared, *shares = np.mean(found, axis=0)
        row(size, f"{squared:.2f}", *(f"{share:.0%}" for share in shares))


def trial(seed, name, agent, episodes, options):
    env = system(name)
    learner = explored(env, agent, seed, episodes, options)
    with warnings.catch_warnings(action="ignore"):  # a controller that fails scores inf
        excess = env.excess_cost(learner.propose())
    if not options:
        return (excess,)
    return excess, *coverage(learner.posterior, env.scorer.model.matrix)


def design():
    row("system", "agent", "mean", "median", "90th percentile", "zero", "small", "large")
    for name, episodes, count in (("drone", 20, 400), ("car", 60, 100)):
        excess = []
        for agent in ("task_driven", "gaussian"):
            found = trials(trial, count, name, agent, episodes, BOTH)
            excess.append(found[:, 0])
            row(f"{name}, {episodes}", agent, *spread(excess[-1]), *describe_coverage(found[:, 1:]))
        row(f"{name}, {episodes}", "ratio", ratio(*excess))


def car():
    found = trials(trial, 50, "car", "task_driven", 600, BOTH)
    row("car, 600, both", *spread(found[:, 0]), *describe_coverage(found[:, 1:]))


def car_by_default():
    row("car, 600, default", *spread(trials(trial, 50, "car", "task_driven", 600, {})[:, 0]))


def bump_trial(seed):
    env = system("bump")
    default, agent = (explored(env, "task_driven", seed, 110, options) for options in ({}, BOTH))
    return *(env.excess_cost(each.propose()) for each in (default, agent)), plain_excess(env, agent)


def bump():
    default, both, plain = trials(bump_trial, 20).T
    means = (interval(np.mean, each) for each in (default, both))
    row("bump", *means, ratio(both, default), ratio(both, plain))


def race_car():
    """Set RACE_CAR to the folder of the F1TENTH logs of Kochdumper and Bak (2022)."""
    if "RACE_CAR" not in os.environ:
        row("race car", "skipped: RACE_CAR is not set")
        return
    task = load_module(str(Path(__file__).parents[1] / "tests/rig/real_rigs.py")).race_car
    columns = [f"trajectory.csv:{column}" for column in range(4)], ["input.csv:0", "input.csv:1"]
    runs = read_logs([f"{os.environ['RACE_CAR']}/measurement_{n}" for n in range(1, 42)], *columns)

    def errors(order):
        """Estimators × (one step, free run) × states."""
        fitted, held = [runs[i] for i in order[:30]], [runs[i] for i in order[30:]]
        posterior = prior_posterior(task, "adaptive").updated(*fitted)
        return [validated(each, held)[:2] for each in (posterior.plain, posterior)]

    row("race car", *task.state_names)
    first, rng = np.array(errors(range(41))), np.random.default_rng(FIRST_SEED)
    splits = np.array([errors(rng.permutation(41)) for _ in range(100)])
    for k, kind in enumerate(("one step", "free run")):
        for name, values in zip(("least squares", "adaptive"), first[:, k], strict=True):
            row(f"last 11 runs, {kind}, {name}", *(f"{value:.4g}" for value in values))
        pairs = zip(splits[:, 1, k].T, splits[:, 0, k].T, strict=True)
        row(f"100 splits, {kind}, ratio", *(ratio(*pair) for pair in pairs))


def seconds(seed, name, episodes, options):
    """Of exploring and a last proposal; and with the ten scored proposals of `train.py`."""
    env, exploring, proposals = system(name), 0.0, []
    agent = make_agent("task_driven", env.task, seed, **options)
    for checkpoint in checkpoints(episodes, 10):
        began = time.process_time()
        agent.explore(env, checkpoint - agent.episodes)
        between = time.process_time()
        env.excess_cost(agent.propose())
        exploring += between - began
        proposals.append(time.process_time() - between)
    return exploring + proposals[-1], exploring + sum(proposals)


def speed():
    row("system", "default, s", "both options", "with ten checkpoints, s", "both options")
    for name, episodes, count in (("drone", 50, 20), ("bump", 110, 2), ("car", 600, 1)):
        trial(0, name, "task_driven", 4, BOTH)  # compiles, and finds the true optimum
        found = [
            [seconds(FIRST_SEED + seed, name, episodes, options) for options in ({}, BOTH)]
            for seed in range(count)
        ]
        cells = [
            (f"{default:.3g}", f"{both / default:.2f} ×") for default, both in np.mean(found, 0).T
        ]
        row(name, *cells[0], *cells[1])


if __name__ == "__main__":
    run_parts(drones, faint, lone, design, car, car_by_default, bump, race_car, speed)
