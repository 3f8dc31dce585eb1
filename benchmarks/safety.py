"""Safety and information together, and whether the excess cost's quantile holds.

    python benchmarks/safety.py [heaters] [files] [heaters_from_prior] [tanks_from_prior]
        [drone_from_prior] [wrong_model] [quantiles] [car_quantiles]

Agents are paired: in each trial, all meet the same truth and the same noise.
"""

import dataclasses
import functools
import time
import warnings

import numpy as np
from common import FIRST_SEED, row, run_parts, summary
from scipy.stats import binomtest

from agents import SafetyWarning, design_experiment, make_agent
from agents.lookup.environments import make_env
from agents.running.episode import play
from gym_taskexp import Prior, TaskEnv, systems
from gym_taskexp.information import covariates_of
from gym_taskexp.systems import heaters as board

BINARY = 0.00962  # the best binary inputs on the heaters, scaled to 45 °C by the truth
BOX = 20.0


@functools.cache
def limited(name):
    system = systems.load(name)
    if name == "heaters":
        bounds = {"T1": (None, 45.0), "T2": (None, 45.0)}
        return dataclasses.replace(system.task, power=None, state_bounds=bounds)
    if name == "drone":  # hovering alone takes a power of 96
        prior = Prior(guess=system.true_parameters, std=np.tile([0.01] * 9 + [0.1], (6, 1)))
        bounds = dict.fromkeys("xyz", (-BOX, BOX))
        return dataclasses.replace(system.task, power=300.0, state_bounds=bounds, prior=prior)
    return system.task


def from_prior(task, trial):
    dynamics, rng = task.dynamics, np.random.default_rng([FIRST_SEED, trial])
    while True:
        truth = rng.normal(task.belief.mean.ravel(), dynamics.spread)
        if ((dynamics.low <= truth) & (truth <= dynamics.high)).all():
            return truth.reshape(task.shape)


def episode(learner, env, seed, limits):
    """The furthest past `limits` that a state got, whether the agent said so, and each ask's ms."""
    outputs, times, states = env.reset(seed=seed)[1]["state"], [], []
    for _ in range(env.task.horizon):
        began = time.process_time()
        action = learner.ask(outputs)
        times.append(1e3 * (time.process_time() - began))
        outputs = env.step(action)[4]["state"]
        learner.tell(outputs)
        states.append(env.true_state[: len(limits.low)])
    safety = learner.safety
    has_said = safety is not None and bool(safety.unsafe or not safety.is_promised)
    return np.maximum(limits.low - states, states - limits.high).max(), has_said, times[1:]


def explored(task, env, agent, trial, episodes, limits=None):
    learner, seed = make_agent(agent, task, FIRST_SEED + trial), 100 * (FIRST_SEED + trial)
    limits = limits or task.state_limits
    found = [episode(learner, env, seed + index, limits) for index in range(episodes)]
    return learner.runs, *map(np.array, zip(*found, strict=True))


def predicted(env, runs):
    return env.scorer.predicted_excess(covariates_of(env.task, env.scorer.model, runs))


def share(events):
    """With its exact 95% interval."""
    low, high = binomtest(int(np.sum(events)), np.size(events)).proportion_ci()
    return f"{np.sum(events)} of {np.size(events)}, {np.mean(events):.1%} ({low:.1%} to {high:.1%})"


def heaters(trials=8):
    """Three runs on the heaters' own truth, which the guesses miss by 30%."""
    task = limited("heaters")
    env = TaskEnv(task, systems.load("heaters").true_parameters)
    row("agent", "predicted", "× binary", "broke", "highest °C", "ask: median, 99%, most (ms)")
    for agent in ("task_driven", "gaussian"):
        runs, out, _, times = zip(*(explored(task, env, agent, t, 3) for t in range(trials)))  # noqa: B905
        excess = np.array([predicted(env, own) for own in runs])
        cells = summary(excess / BINARY), share(np.array(out) > 0), f"{45 + np.max(out):.2f}"
        row(agent, summary(excess), *cells, np.quantile(times, [0.5, 0.99, 1]).round(1))


def through_files(env, trial, count):
    """The runs of `count` designs in turn, whether each broke a bound, and the chance it gave."""
    task, runs, broke, chances = env.task, [], [], []
    for index in range(count):
        experiment = design_experiment(task, runs, seed=FIRST_SEED + trial)
        seen = []

        def policy(outputs, step, energy, inputs=experiment.inputs, seen=seen):
            seen.append(env.is_outside)
            return inputs[step]

        runs += play(env, task, policy, 100 * (FIRST_SEED + trial) + index).runs(f"run {index}")
        broke.append(any(seen) or env.is_outside)
        chances.append(experiment.chance)
    return runs, broke, chances


def files():
    """Designs without feedback."""
    env = TaskEnv(limited("heaters"), systems.load("heaters").true_parameters)
    runs, broke, chances = zip(*(through_files(env, t, 3) for t in range(4)), strict=True)
    ratios = [predicted(env, own) / BINARY for own in runs]
    row("heaters", f"{summary(ratios)} × binary", share(broke), f"said {np.mean(chances):.1%}")
    task = limited("drone")
    trials = [through_files(TaskEnv(task, from_prior(task, t)), t, 2) for t in range(40)]
    _, broke, chances = zip(*trials, strict=True)
    row("drone", share(broke), f"said {np.mean(chances):.1%}")


def violations_on(name, trials, episodes, scored):
    """Each trial has its own truth from the prior. The first `scored` are scored on theirs."""
    task, excess = limited(name), {}
    for agent, count in trials.items():
        envs = [TaskEnv(task, from_prior(task, t)) for t in range(count)]
        found = [explored(task, env, agent, t, episodes)[:3] for t, env in enumerate(envs)]
        runs, out, said = zip(*found, strict=True)
        broke, said = np.array(out) > 0, np.array(said)
        excess[agent] = np.array(list(map(predicted, envs[:scored], runs)))
        cells = share(broke), f"first {broke[:, 0].sum()}", f"unannounced {np.sum(broke & ~said)}"
        warned = f"warned in {said.mean():.1%}"
        row(name, agent, *cells, warned, f"median predicted {np.median(excess[agent]):.3g}")
    ratios = excess["task_driven"] / excess["gaussian"]
    means = excess["task_driven"].mean() / excess["gaussian"].mean()
    quartiles = np.quantile(ratios, [0.25, 0.5, 0.75]).round(3)
    row(f"task_driven / gaussian, {len(ratios)} trials", f"means {means:.3g}", quartiles)


def heaters_from_prior():
    violations_on("heaters", {"task_driven": 40, "gaussian": 460}, 2, 20)


def tanks_from_prior():
    violations_on("tanks", {"task_driven": 100, "gaussian": 400}, 2, 6)


def drone_from_prior():
    violations_on("drone", {"task_driven": 60, "gaussian": 140}, 5, 60)
    task = limited("drone")
    free = dataclasses.replace(task, state_bounds=None)
    envs = [TaskEnv(free, from_prior(task, t)) for t in range(20)]
    out = [explored(free, e, "task_driven", t, 5, task.state_limits)[1] for t, e in enumerate(envs)]
    row("drone", "task_driven with no bounds", share(np.array(out) > 0))


def lagging_rates(x, u, p):
    """The heaters, whose power follows the input with a lag."""
    across = p.coupling * (x[0] - x[1])
    return (
        p.gain1 * x[4] - p.loss * (x[0] - board.ROOM) - across,
        p.gain2 * x[5] - p.loss * (x[1] - board.ROOM) + across,
        (x[0] - x[2]) / p.lag,
        (x[1] - x[3]) / p.lag,
        (u[0] - x[4]) / p.unmodelled,
        (u[1] - x[5]) / p.unmodelled,
    )


def wrong_model(trials=3):
    task = limited("heaters")
    parameters = {**task.model.parameters, "unmodelled": 1.0}
    rig = dataclasses.replace(
        task,
        model=dataclasses.replace(task.model, rates=lagging_rates, parameters=parameters),
        states=[*task.states, "P1", "P2"],
        start=[board.ROOM] * 4 + [0, 0],
    )
    row("lag (s)", "broke", "highest °C, by run", "warned")
    for lag in (4.0, 15.0, 60.0):
        env = TaskEnv(rig, [*systems.load("heaters").true_parameters, lag])
        found = [explored(task, env, "task_driven", t, 3)[1:3] for t in range(trials)]
        out, said = (np.array(part) for part in zip(*found, strict=True))
        row(lag, f"{np.sum(out > 0)} of {out.size}", (45 + out.max(axis=0)).round(2), said.sum())


def quantiles_on(name, agent, episodes, trials):
    env, found = make_env(name, {}).unwrapped, []
    for trial in range(trials):
        learner = make_agent(agent, env.task, FIRST_SEED + trial)
        learner.explore(env, episodes)
        began = time.process_time()
        verdict = learner.assess()
        seconds, excess = time.process_time() - began, env.excess_cost(learner.propose())
        plain = learner._quadratic().quantile() if verdict.method == "draws" else verdict.quantile
        found.append(
            (excess <= verdict.quantile, excess <= plain, verdict.method == "draws", seconds)
        )
    held, plain, drawn, seconds = np.array(found).T
    cells = f"the quadratic alone {plain.mean():.1%}", f"by draws {drawn.mean():.0%}"
    row(f"{name}, {episodes} × {agent}", share(held > 0), *cells, f"{seconds.mean():.2g} s")


def quantiles():
    quantiles_on("drone", "task_driven", 20, 200)
    quantiles_on("heaters", "gaussian", 3, 200)


def car_quantiles():
    quantiles_on("car", "gaussian", 200, 12)


if __name__ == "__main__":
    warnings.simplefilter("ignore", SafetyWarning)
    from_priors = heaters_from_prior, tanks_from_prior, drone_from_prior
    run_parts(heaters, files, *from_priors, wrong_model, quantiles, car_quantiles)
