"""Every agent on every system, with many trials in the cheap cells and few in the dear ones.

    python benchmarks/suite.py [SYSTEM ...]

Each cell is `taskexp benchmark --env SYSTEM --only AGENT --trials N`.
"""

from common.command import chosen_parts

from agents import run_benchmark
from agents.sweeps.benchmark import ENTRANTS, FOLDER, Benchmark
from agents.sweeps.runner import run_sweep

OURS = ("task_driven", "task_driven_adaptive")
# For each system, the trials of most agents, and the exceptions.
TRIALS = {
    "tanks": (10, {"cost_minimization": 5, "sac": 5}),
    "heaters": (15, {"gaussian": 50, "cost_minimization": 2, "sac": 2}),
    "cartpole": (10, {"gaussian": 15, "sac": 2}),
    "hills": (1, dict.fromkeys((*OURS, "gaussian", "a_optimal", "alcoi"), 5)),
    "bump": (10, {"gaussian": 30, "cost_minimization": 30, "alcoi": 30, "sac": 1}),
    "drone": (50, {"cost_minimization": 5, "ppo": 10, "sac": 1}),
    "car": (1, dict.fromkeys((*OURS, "gaussian"), 5) | {"sac": 0}),
}


def run_cells(system: str) -> None:
    usual, exceptions = TRIALS[system]
    counts = dict.fromkeys(ENTRANTS, usual) | exceptions
    # The largest first, so that compiling falls where a median hides it.
    for count in sorted(set(counts.values()) - {0}, reverse=True):
        agents = [agent for agent in counts if counts[agent] == count]
        run_sweep(Benchmark.of(only=agents, envs=system, trials=count, out=FOLDER))


if __name__ == "__main__":
    summaries = {system: f"Trials of most agents: {usual}" for system, (usual, _) in TRIALS.items()}
    for system in chosen_parts(__doc__, summaries):
        run_cells(system)
    print(run_benchmark(run=False))
