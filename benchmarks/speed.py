"""The CPU time of whole trials, of single steps and of compiling, and its growth with size.

    python benchmarks/speed.py [PART ...]

The first part needs `pytorch-mppi`.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from typing import Any

import numpy as np
from common.command import print_row, run_parts
from common.timing import Stopwatch, cpu_seconds
from common.trials import FIRST_SEED, explored, seeds, timed_episode
from testbeds.chains import linear_chain
from testbeds.drones import padded_drone

from agents import Agent, AscentPlanner, make_agent
from agents.lookup.environments import make_env
from gym_taskexp import systems

TIMED_EPISODES = 6
SCALING_EPISODES = 50


def whole_trial(env: Any, episodes: int, seed: int = FIRST_SEED, **options: Any) -> Agent:
    """Explore by `task_driven`, fit, propose and score."""
    agent = explored(env, "task_driven", seed, episodes, **options)
    agent.fit()
    env.unwrapped.excess_cost(agent.propose())
    return agent


def against_the_peer() -> None:
    """A whole trial of ours, against pytorch-mppi's planning alone."""
    print_row("trial", "ours, s", "pytorch-mppi, s", "ratio")
    report_against_peer("drone", episodes=50, turns=25, peer_episodes=2)
    report_against_peer("car", episodes=600, turns=3, peer_episodes=50)


def report_against_peer(name: str, episodes: int, turns: int, peer_episodes: int) -> None:
    """The two take turns, so that a shared machine's changing speed meets both alike."""
    from peers.mppi import planning_seconds

    env = make_env(name, {})
    whole_trial(env, 3)  # loads the kernels, and finds the true optimum
    planning_seconds(name, 1)
    our_times = []
    peer_times = []
    for seed in seeds(turns):
        our_times.append(cpu_seconds(whole_trial, env, episodes, seed))
        peer_times.append(planning_seconds(name, peer_episodes) * episodes / peer_episodes)
    ours = np.mean(our_times)
    theirs = np.mean(peer_times)
    print_row(name, f"{ours:.3f}", f"{theirs:.1f}", f"{theirs / ours:.1f}")


def planning_steps() -> None:
    """Each `ask` with its `tell`, on a rig that calls `prepare` before each episode."""
    print_row(
        "ms", "median step", "99th percentile", "worst", "worst first step", "worst `prepare`"
    )
    for name in systems.ENV_IDS:
        env = make_env(name, {})
        agent = make_agent("task_driven", env.unwrapped.task, FIRST_SEED)
        prepare_ms = []
        step_ms = []
        for seed in range(min(TIMED_EPISODES, systems.load(name).episodes)):
            prepare_ms.append(1e3 * cpu_seconds(agent.prepare))
            episode = timed_episode(agent, env, seed)
            step_ms.append(episode.ask_ms + episode.tell_ms)
        worst_first_step = max(steps[0] for steps in step_ms)
        figures = [*np.percentile(step_ms, [50, 99, 100]), worst_first_step, max(prepare_ms)]
        print_row(name, *(f"{figure:.3g}" for figure in figures))


def warm_seconds(env: Any, episodes: int, repeats: int, **options: Any) -> float:
    """The median time of a whole trial."""
    whole_trial(env, 3, **options)  # loads the kernels, and finds the true optimum
    times = [cpu_seconds(whole_trial, env, episodes, seed, **options) for seed in range(repeats)]
    return float(np.median(times))


def report_growth(
    label: str, small: Any, large: Any, large_episodes: int = SCALING_EPISODES, **options: Any
) -> None:
    """Time trials on a small env and on a large one, in turns."""
    small_times = []
    large_times = []
    for _ in range(3):
        small_times.append(warm_seconds(small, SCALING_EPISODES, repeats=3, **options))
        large_times.append(warm_seconds(large, large_episodes, repeats=1, **options))
    before = np.mean(small_times)
    after = np.mean(large_times)
    print_row(label, f"{before:.3f}", f"{after:.2f}", f"{after / before:.1f}")


def megabytes(env: Any, episodes: int) -> tuple[float, float]:
    """The peak memory of a whole trial, and the size of its data."""
    tracemalloc.start()
    agent = whole_trial(env, episodes)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    data = sum(run.states.nbytes + run.inputs.nbytes for run in agent.runs)
    return peak / 1e6, data / 1e6


def scaling() -> None:
    """Ten times the episodes, the horizon, the states and the features."""
    print_row("ten times the", "seconds before", "seconds after", "ratio")
    drone = make_env("drone", {})
    report_growth("episodes", drone, drone, large_episodes=500)
    report_growth("horizon", drone, make_env("drone", {"horizon": 500}))
    report_growth("states", linear_chain(3, power=10.0), linear_chain(30, power=10.0))
    planner = AscentPlanner(noise_samples=1)
    report_growth("features", padded_drone(1), padded_drone(100), planner=planner)
    peak, data = np.subtract(megabytes(drone, 500), megabytes(drone, SCALING_EPISODES))
    print(f"From 50 to 500 episodes, peak memory grows {peak:.2f} MB and the data {data:.2f} MB")


def every_system() -> None:
    """One whole trial of each system."""
    print_row("system", "episodes", "seconds a trial")
    for name in systems.ENV_IDS:
        env = make_env(name, {})
        episodes = systems.load(name).episodes
        whole_trial(env, 2)  # loads the kernels, and finds the true optimum
        print_row(name, episodes, f"{cpu_seconds(whole_trial, env, episodes):.3g}")


def child_cpu_time() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def cold_start() -> None:
    """`train.py` with an empty compile cache, and then with a warm one."""
    print_row("train.py", "CPU seconds", "seconds")
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"}
        for label in ("cold cache", "warm cache"):
            command = [sys.executable, "train.py", "--out", f"{folder}/{label}"]
            with Stopwatch(child_cpu_time) as cpu, Stopwatch(time.perf_counter) as wall:
                subprocess.run(command, env=environment, capture_output=True, check=True)
            print_row(label, f"{cpu.seconds:.2f}", f"{wall.seconds:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(__doc__, against_the_peer, planning_steps, scaling, every_system, cold_start)
