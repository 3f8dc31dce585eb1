"""The excess cost of planners, classical designs and reinforcement learners, side by side.

python benchmarks/learners.py [PART ...]
"""

import time

import gymnasium as gym
from common.command import print_row, run_parts
from common.summaries import mean_with_error
from common.timing import Stopwatch
from common.trials import EXAMPLES, excess_costs, explored, over_seeds

from agents import Objective, design
from agents.design import RegretMinimiser, WeightedTrace, dynamic_oed
from gym_taskexp.checks import Array

DRONE = "gym_taskexp:TaskExp-Drone-v0"


class TraceAtEstimate(Objective):
    """tr(H̄ Λ⁻¹), with H̄ taken afresh at a learner's estimate each time."""

    def __init__(self, learner: RegretMinimiser) -> None:
        self.learner = learner

    def value(self, covariates: Array) -> float:
        return self._weighted_trace().value(covariates)

    def gradient(self, covariates: Array) -> Array:
        return self._weighted_trace().gradient(covariates)

    def _weighted_trace(self) -> WeightedTrace:
        task = self.learner.task
        blocks = task.controller.design_blocks(task, self.learner.posterior.model, None)
        return WeightedTrace(blocks.sum(axis=0))


def oracle_trial(seed: int, class_name: str) -> tuple[float, float]:
    """The predicted excess, and the seconds of exploring."""
    env = gym.make(DRONE)
    learner = getattr(design, class_name)(env, env.unwrapped.task, seed=seed)
    with Stopwatch(time.perf_counter) as watch:
        dynamic_oed(TraceAtEstimate(learner), learner, 9, 5)  # 9 rounds after the first
    return env.unwrapped.scorer.predicted_excess(learner.posterior.covariates), watch.seconds


def oracles() -> None:
    """DynamicOED with each regret minimiser."""
    print_row("DynamicOED on the drone, 10 rounds of 5", "predicted", "seconds")
    for name in ("LC3", "LearnedOracle"):
        results = over_seeds(oracle_trial, 6, name)
        print_row(name, *map(mean_with_error, results.T))


def model_free_trial(seed: int, agent_name: str) -> tuple[float, float, float]:
    """The predicted excess, that of the certainty-equivalent controller, and the policy's."""
    env = gym.make(DRONE)
    scorer = env.unwrapped.scorer
    agent = explored(env, agent_name, seed, episodes=50)
    return (
        scorer.predicted_excess(agent.posterior.covariates),
        scorer.score(agent.propose()).excess,
        scorer.score(agent.own_controller()).excess,
    )


def model_free() -> None:
    """PPO and SAC on the drone."""
    print_row("drone, 50 episodes", "predicted", "certainty equivalent", "own policy")
    for agent in ("ppo", "sac"):
        results = over_seeds(model_free_trial, 10, agent)
        print_row(agent, *map(mean_with_error, results.T))


def neural() -> None:
    """Exploring for the example's neural controller."""
    env_name = f"{EXAMPLES}/neural_controller.py:env"
    print_row("neural controller, 16 episodes", "predicted", "realised")
    for agent in ("task_driven", "gaussian"):
        results = over_seeds(excess_costs, 30, env_name, agent, episodes=16)
        print_row(agent, *map(mean_with_error, results.T))


def planners() -> None:
    """Each objective under each planner."""
    print_row("predicted excess", "agent", "ascent", "shooting")
    for system, episodes in (("drone", 50), ("bump", 110)):
        for agent in ("task_driven", "a_optimal", "d_optimal", "uniform", "cost_minimization"):
            cells = []
            for planner in ("ascent", "shooting"):
                results = over_seeds(excess_costs, 10, system, agent, episodes, planner=planner)
                predicted, _ = results.T
                cells.append(mean_with_error(predicted))
            print_row(system, agent, *cells)


if __name__ == "__main__":
    run_parts(__doc__, oracles, model_free, neural, planners)
