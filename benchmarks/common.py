"""What the benchmarks share."""

import sys
import time

import numpy as np
from joblib import Parallel, delayed, parallel_config

from agents import make_agent
from agents.lookup.environments import make_env
from agents.reports.statistics import mean_and_error
from agents.reports.tables import number

# No default was tuned on these seeds.
FIRST_SEED = 50_000


def over_seeds(function, count, *arguments, jobs=2):
    """`function(seed, *arguments)` for `count` seeds, on single-threaded workers."""
    with parallel_config("loky", inner_max_num_threads=1):
        calls = (delayed(function)(FIRST_SEED + seed, *arguments) for seed in range(count))
        return np.array(Parallel(jobs)(calls))


def trial(seed, env, agent, episodes, env_options=None, agent_options=None):
    """The predicted and the realised excess cost of one trial, and its seconds of exploring."""
    env = make_env(env, env_options or {})
    learner = make_agent(agent, env.unwrapped.task, seed, **agent_options or {})
    seconds = timed(learner.explore, env, episodes)
    predicted = env.unwrapped.scorer.predicted_excess(learner.posterior.covariates)
    return predicted, env.unwrapped.excess_cost(learner.propose()), seconds


def run_parts(*parts):
    """The parts named on the command line, or else all of them."""
    named = {part.__name__: part for part in parts}
    if not set(sys.argv[1:]) <= set(named):
        sys.exit(f"unknown part in {sys.argv[1:]}: choose from {', '.join(named)}")
    for name in sys.argv[1:] or named:
        named[name]()


def timed(function, *arguments):
    began = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - began


def summary(values):
    mean, error = mean_and_error(np.asarray(values))
    return f"{mean:.4g} ± {number(error)}"


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)
