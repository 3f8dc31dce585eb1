"""The loop through files on a simulated oven, and exploration of Pendulum-v1."""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
from common import over_seeds, row, summary, trial
from scipy.signal import max_len_seq

from agents import make_agent
from agents.cli.main import main
from agents.gaussian import gaussian_plan
from agents.lookup.references import load_module
from agents.planning.plans import project
from gym_taskexp import read_logs

EXAMPLES = Path(__file__).parents[1] / "examples"
RUNS = 5


def binary_plan(task, rng, hold):
    """A maximum-length sequence for each input, switched on and off, at the full budget."""
    sequence = max_len_seq(7)[0]
    shifts = rng.choice(len(sequence), task.input_dim, replace=False)
    columns = [np.repeat(np.roll(sequence, shift), hold)[: task.horizon] for shift in shifts]
    plan = np.column_stack(columns).astype(float)[:, :, None]
    project(plan, *task.limits, task.budget, True)
    return plan[:, :, 0]


def oven_loop(seed, method, hold=1):
    """Only files pass between the command line and the rig."""
    oven, rng = load_module(str(EXAMPLES / "oven.py")), np.random.default_rng(seed)
    task, name = oven.task, f"{EXAMPLES}/oven.py:task"
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        inputs, logs = f"{folder}/next.csv", []
        for run in range(RUNS):
            if method == "designed":
                with contextlib.redirect_stderr(io.StringIO()):
                    assert not main(["design", name, *logs, "--out", inputs, "--seed", str(seed)])
            else:
                plan = (gaussian_plan if method == "gaussian" else binary_plan)(task, rng, hold)
                np.savetxt(inputs, np.c_[range(len(plan)), plan], delimiter=",", header="step")
            logs.append(f"{folder}/run{run}.csv")
            oven.run_rig(inputs, logs[-1], seed=RUNS * seed + run)
        agent = make_agent("gaussian", task)
        agent.observe(read_logs(logs, task.state_names, task.input_names))
    predicted = oven.env.scorer.predicted_excess(agent.posterior.covariates)
    return predicted, oven.env.excess_cost(agent.propose())


def pendulum_errors(seed, env_name, name):
    env = getattr(load_module(str(EXAMPLES / "pendulum.py")), env_name)
    agent = make_agent(name, env.task, seed)
    agent.explore(env, 20)
    return 100 * np.abs(agent.fit()[1, 2:] / [0.75, 0.15] - 1)


if __name__ == "__main__":
    row(f"oven, {RUNS} runs", "predicted", "realised")
    row("designed", *map(summary, over_seeds(oven_loop, 100, "designed").T))
    row("gaussian", *map(summary, over_seeds(oven_loop, 100, "gaussian").T))
    for hold in (1, 4, 10):
        row(f"binary, held {hold}", *map(summary, over_seeds(oven_loop, 100, "binary", hold).T))

    row("Pendulum-v1, 20 episodes", "agent", "gravity error, %", "torque error, %", "worst, %")
    for env_name in ("exact", "noisy"):
        for name in ("task_driven", "gaussian"):
            errors = over_seeds(pendulum_errors, 40, env_name, name)
            row(env_name, name, *map(summary, errors.T), f"{errors.max():.2g}")
    row("Pendulum-v1, noisy", "predicted", "realised")
    for name in ("task_driven", "gaussian"):
        results = over_seeds(trial, 40, f"{EXAMPLES}/pendulum.py:noisy", name, 20)
        row(name, *map(summary, results.T[:2]))
