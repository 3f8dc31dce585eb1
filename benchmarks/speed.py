"""Speed on one thread with a warm cache, as ratios within this run. Leave the machine idle."""

import dataclasses
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc

import numpy as np
import peer
from common import FIRST_SEED, row, run_parts, timed
from threadpoolctl import threadpool_limits

from agents import AscentPlanner, make_agent
from agents.lookup.environments import make_env
from gym_taskexp import LQR, Task, TaskEnv, systems


def whole_trial(env, episodes, agent="task_driven", seed=FIRST_SEED, **options):
    learner = make_agent(agent, env.unwrapped.task, seed, **options)
    learner.explore(env, episodes)
    learner.fit()
    env.unwrapped.excess_cost(learner.propose())
    return learner


def seconds(env, episodes, repeats=3, **options):
    whole_trial(env, 3, **options)  # loads the kernels, and finds the true optimum once
    runs = range(repeats)
    return np.median(
        [timed(lambda r=r: whole_trial(env, episodes, seed=r, **options)) for r in runs]
    )


def against_the_peer():
    row("trial", "ours, s", "pytorch-mppi, s", "ratio")
    # The two take turns, so that a shared machine's changing speed meets both alike.
    for name, episodes, turns, share in (("drone", 50, 50, 4), ("car", 600, 4, 150)):
        env, ours, theirs = make_env(name, {}), 0.0, 0.0
        whole_trial(env, 3), peer.plan_seconds(name, 1)
        for turn in range(turns):
            ours += timed(whole_trial, env, episodes, "task_driven", FIRST_SEED + turn) / turns
            theirs += peer.plan_seconds(name, share) * episodes / share / turns
        row(name, f"{ours:.3f}", f"{theirs:.1f}", f"{theirs / ours:.1f}")


def planning_steps():
    row("one `ask`, µs", "median", "99th percentile", "99th after an episode's first", "worst")
    for name in systems.ENV_IDS:
        env = make_env(name, {})
        agent, times = make_agent("task_driven", env.unwrapped.task, FIRST_SEED), []
        for episode in range(systems.load(name).episodes):
            state = env.reset(seed=episode)[1]["state"]
            for _ in range(agent.task.horizon):
                began = time.perf_counter()
                action = agent.ask(state)
                times.append(1e6 * (time.perf_counter() - began))
                state = env.step(action)[4]["state"]
                agent.tell(state)
        later = np.reshape(times, (-1, agent.task.horizon))[:, 1:]
        figures = *np.percentile(times, [50, 99]), np.percentile(later, 99), max(times)
        row(name, *(f"{figure:,.0f}" for figure in figures))


def peak_bytes(env, episodes):
    tracemalloc.start()
    agent = whole_trial(env, episodes)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([peak, sum(run.states.nbytes + run.inputs.nbytes for run in agent.runs)])


def padded_drone(extra):
    """The drone with `extra` more features, which the true system does not use."""
    drone = systems.load("drone")
    mixes = np.random.default_rng(0).normal(0, 0.3, (extra, 6))

    def features(x, u):
        return np.concatenate((x, u, np.ones(1), np.sin(mixes @ x)))

    task: Task = dataclasses.replace(
        drone.task, features=features, feature_names=(), controller=LQR(about=([0] * 6, [0] * 3))
    )
    return TaskEnv(task, np.pad(drone.true_matrix, ((0, 0), (0, extra))))


def scaling():
    row("ten times the", "seconds before", "seconds after", "ratio")

    def compare(label, small, large, **options):
        turns = [(seconds(*small, **options), seconds(*large, 1, **options)) for _ in range(5)]
        before, after = np.mean(turns, axis=0)
        row(label, f"{before:.3f}", f"{after:.2f}", f"{after / before:.1f}")

    drone, long = make_env("drone", {}), make_env("drone", {"horizon": 500})
    compare("episodes", (drone, 50), (drone, 500))
    compare("horizon", (drone, 50), (long, 50))
    compare("horizon, lookahead 50", (drone, 50), (long, 50), planner=AscentPlanner(lookahead=50))
    narrow, wide = ((padded_drone(extra), 50) for extra in (1, 100))
    compare("features", narrow, wide, planner=AscentPlanner(noise_samples=1))
    peak, data = (peak_bytes(drone, 500) - peak_bytes(drone, 50)) / 1e6
    print(f"From 50 to 500 episodes, peak memory grows {peak:.2f} MB and the data {data:.2f} MB")


def every_pair():
    agents = ("task_driven", "uniform", "gaussian", "cost_minimization")
    row("seconds a trial", *agents)
    for name in systems.ENV_IDS:
        env, episodes = make_env(name, {}), systems.load(name).episodes
        repeats = 1 if name == "car" else 3
        row(name, *(f"{seconds(env, episodes, repeats, agent=agent):.2f}" for agent in agents))


def first_output():
    row("train.py", "seconds to the progress bar", "seconds to the end")
    with tempfile.TemporaryDirectory() as folder:
        for label in ("cold cache", "warm cache"):
            command = [sys.executable, "train.py", "--out", f"{folder}/{label}"]
            began = time.perf_counter()
            with subprocess.Popen(
                command,
                env=os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"},
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
            ) as process:
                process.stdout.read(1)
                first = time.perf_counter() - began
                process.communicate()
            row(label, f"{first:.1f}", f"{time.perf_counter() - began:.1f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        run_parts(against_the_peer, planning_steps, scaling, every_pair, first_output)
