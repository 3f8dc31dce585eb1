"""Speed in CPU time on one thread, as ratios within this run."""

import dataclasses
import os
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings

import numpy as np
import peer
from common import FIRST_SEED, row, run_parts
from threadpoolctl import threadpool_limits

from agents import AscentPlanner, make_agent
from agents.lookup.environments import make_env
from gym_taskexp import LQR, Task, TaskEnv, systems


def timed(function, *arguments):
    began = time.process_time()
    function(*arguments)
    return time.process_time() - began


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
    for name, episodes, turns, share in (("drone", 50, 25, 2), ("car", 600, 3, 50)):
        env, ours, theirs = make_env(name, {}), 0.0, 0.0
        whole_trial(env, 3), peer.plan_seconds(name, 1)
        for turn in range(turns):
            ours += timed(whole_trial, env, episodes, "task_driven", FIRST_SEED + turn) / turns
            theirs += peer.plan_seconds(name, share) * episodes / share / turns
        row(name, f"{ours:.3f}", f"{theirs:.1f}", f"{theirs / ours:.1f}")


def planning_steps(episodes=6):
    """A step is an `ask` and its `tell`, on a rig that calls `prepare` before each episode."""
    row("ms", "median step", "99th percentile", "worst", "worst first step", "worst `prepare`")
    for name in systems.ENV_IDS:
        env, steps, preparing = make_env(name, {}), [], []
        agent = make_agent("task_driven", env.unwrapped.task, FIRST_SEED)
        for episode in range(min(episodes, systems.load(name).episodes)):
            preparing.append(timed(agent.prepare))
            state = env.reset(seed=episode)[1]["state"]
            for _ in range(agent.task.horizon):
                began = time.process_time()
                action = agent.ask(state)
                asking = time.process_time() - began
                state = env.step(action)[4]["state"]
                steps.append(asking + timed(agent.tell, state))
        first = max(steps[:: agent.task.horizon])
        figures = *np.percentile(steps, [50, 99, 100]), first, max(preparing)
        row(name, *(f"{1e3 * figure:.3g}" for figure in figures))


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


def chain(states):
    task = Task(
        features=lambda x, u: np.concatenate((x, u)),
        cost=lambda x, u: np.sum(x**2) + np.sum(u**2),
        states=states,
        inputs=2,
        horizon=50,
        power=10.0,
        noise_var=0.1,
        controller=LQR(),
    )
    matrix = 0.7 * np.eye(states) + 0.2 * np.eye(states, k=-1)
    return TaskEnv(task, np.hstack([matrix, np.eye(states, 2)]))


def scaling():
    row("ten times the", "seconds before", "seconds after", "ratio")

    def compare(label, small, large, **options):
        turns = [(seconds(*small, **options), seconds(*large, 1, **options)) for _ in range(3)]
        before, after = np.mean(turns, axis=0)
        row(label, f"{before:.3f}", f"{after:.2f}", f"{after / before:.1f}")

    drone, long = make_env("drone", {}), make_env("drone", {"horizon": 500})
    compare("episodes", (drone, 50), (drone, 500))
    compare("horizon", (drone, 50), (long, 50))
    compare("states", (chain(3), 50), (chain(30), 50))
    narrow, wide = ((padded_drone(extra), 50) for extra in (1, 100))
    compare("features", narrow, wide, planner=AscentPlanner(noise_samples=1))
    peak, data = (peak_bytes(drone, 500) - peak_bytes(drone, 50)) / 1e6
    print(f"From 50 to 500 episodes, peak memory grows {peak:.2f} MB and the data {data:.2f} MB")


def every_system():
    row("system", "episodes", "seconds a trial")
    for name in systems.ENV_IDS:
        env, episodes = make_env(name, {}), systems.load(name).episodes
        whole_trial(env, 2)
        row(name, episodes, f"{timed(whole_trial, env, episodes):.3g}")


def cold_start():
    row("train.py", "CPU seconds", "seconds")
    with tempfile.TemporaryDirectory() as folder:
        for label in ("cold cache", "warm cache"):
            command = [sys.executable, "train.py", "--out", f"{folder}/{label}"]
            settings = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"}
            began, used = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            subprocess.run(command, env=settings, capture_output=True, check=True)
            used = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - used
            row(label, f"{used:.2f}", f"{time.perf_counter() - began:.1f}")


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        run_parts(against_the_peer, planning_steps, scaling, every_system, cold_start)
