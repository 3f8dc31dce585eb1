"""The examples' rigs: the loop through files on the oven, and exploration of Pendulum-v1.

python benchmarks/rigs.py [PART ...]
"""

import contextlib
import io
import tempfile
from collections.abc import Callable

import numpy as np
from common.command import print_row, run_parts
from common.summaries import mean_with_error
from common.trials import EXAMPLES, excess_costs, explored, load_example, over_seeds
from peers.classical_inputs import pseudo_random_binary

from agents import make_agent
from agents.cli.main import main as taskexp
from agents.planning.plans import gaussian_plan
from gym_taskexp import Task, read_logs
from gym_taskexp.checks import Array

OVEN_RUNS = 5
OVEN_TRIALS = 100
PENDULUM_EPISODES = 20
PENDULUM_TRIALS = 40

TestSignal = Callable[[Task, np.random.Generator, int], Array]


def design_by_command(logs: list[str], inputs_file: str, seed: int) -> None:
    task_name = f"{EXAMPLES}/oven.py:task"
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        status = taskexp(["design", task_name, *logs, "--out", inputs_file, "--seed", str(seed)])
    assert not status, f"taskexp design failed on seed {seed}"


def oven_trial(seed: int, signal: TestSignal | None, hold: int) -> tuple[float, float]:
    """The predicted and the realised excess. With no `signal`, the runs are designed."""
    example = load_example("oven.py")
    task = example.task
    rng = np.random.default_rng(seed)
    logs = []
    with tempfile.TemporaryDirectory() as folder:
        inputs_file = f"{folder}/next.csv"
        for run in range(OVEN_RUNS):
            if signal is None:
                design_by_command(logs, inputs_file, seed)
            else:
                table = np.column_stack([range(task.horizon), signal(task, rng, hold)])
                np.savetxt(inputs_file, table, delimiter=",", header="step")
            logs.append(f"{folder}/run{run}.csv")
            example.run_rig(inputs_file, logs[-1], seed=OVEN_RUNS * seed + run)
        agent = make_agent("gaussian", task)  # it only fits and proposes
        agent.observe(read_logs(logs, task.state_names, task.input_names))
    predicted = example.env.scorer.predicted_excess(agent.posterior.covariates)
    return predicted, example.env.excess_cost(agent.propose())


def oven() -> None:
    """`taskexp design` against test signals of equal energy."""
    methods = {"designed": (None, 0), "gaussian": (gaussian_plan, 1)}
    methods |= {f"binary, held {hold}": (pseudo_random_binary, hold) for hold in (1, 4, 10)}
    print_row(f"oven, {OVEN_RUNS} runs", "predicted", "realised")
    for name, (signal, hold) in methods.items():
        results = over_seeds(oven_trial, OVEN_TRIALS, signal, hold)
        print_row(name, *map(mean_with_error, results.T))


def pendulum_errors(seed: int, env_name: str, agent_name: str) -> Array:
    """The errors in the coefficients of gravity and torque, in percent."""
    example = load_example("pendulum.py")
    agent = explored(getattr(example, env_name), agent_name, seed, PENDULUM_EPISODES)
    estimate = agent.fit()[1, 2:]
    return 100 * np.abs(estimate / [example.GRAVITY, example.TORQUE] - 1)


def pendulum() -> None:
    """Gymnasium's Pendulum-v1, with exact sensors and with noisy ones."""
    agents = ("task_driven", "gaussian")
    title = f"Pendulum-v1, {PENDULUM_EPISODES} episodes"
    print_row(title, "agent", "gravity error, %", "torque error, %", "worst, %")
    for env_name in ("exact", "noisy"):
        for agent in agents:
            errors = over_seeds(pendulum_errors, PENDULUM_TRIALS, env_name, agent)
            print_row(env_name, agent, *map(mean_with_error, errors.T), f"{errors.max():.2g}")

    print_row("Pendulum-v1, noisy", "predicted", "realised")
    noisy = f"{EXAMPLES}/pendulum.py:noisy"
    for agent in agents:
        results = over_seeds(excess_costs, PENDULUM_TRIALS, noisy, agent, PENDULUM_EPISODES)
        print_row(agent, *map(mean_with_error, results.T))


if __name__ == "__main__":
    run_parts(__doc__, oven, pendulum)
