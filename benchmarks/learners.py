"""Planners, classical designs and reinforcement learners side by side."""

from pathlib import Path

import gymnasium as gym
from common import over_seeds, row, summary, timed, trial

from agents import make_agent
from agents.design import LC3, WeightedTrace, dynamic_oed

NEURAL = f"{Path(__file__).parents[1]}/examples/neural_controller.py:env"


def model_free(seed, name):
    env = gym.make("gym_taskexp:TaskExp-Drone-v0")
    agent, scorer = make_agent(name, env.unwrapped.task, seed), env.unwrapped.scorer
    agent.explore(env, 50)
    scores = (scorer.score(c).excess for c in (agent.propose(), agent.own_controller()))
    return scorer.predicted_excess(agent.posterior.covariates), *scores


class AtTheEstimate(WeightedTrace):
    """tr(H̄ Λ⁻¹), with H̄ taken afresh at a learner's estimate for each gradient."""

    def __init__(self, learner):
        object.__setattr__(self, "learner", learner)

    def gradient(self, covariates):
        task, model = self.learner.task, self.learner.posterior.model
        hessian = task.controller.design_blocks(task, model, None)
        return WeightedTrace(hessian.sum(axis=0)).gradient(covariates)


def oracle(seed, name):
    from agents.design import LearnedOracle

    env = gym.make("gym_taskexp:TaskExp-Drone-v0")
    learner = {"LC3": LC3, "LearnedOracle": LearnedOracle}[name](env, env.unwrapped.task, seed=seed)
    seconds = timed(dynamic_oed, AtTheEstimate(learner), learner, 9, 5)
    return env.unwrapped.scorer.predicted_excess(learner.posterior.covariates), seconds


if __name__ == "__main__":
    row("DynamicOED on the drone, 10 rounds of 5", "predicted", "seconds")
    for name in ("LC3", "LearnedOracle"):
        row(name, *map(summary, over_seeds(oracle, 6, name).T))

    row("drone, 50 episodes", "predicted", "certainty equivalent", "own policy")
    for name in ("ppo", "sac"):
        row(name, *map(summary, over_seeds(model_free, 10, name).T))

    row("neural controller, 16 episodes", "predicted", "realised")
    for name in ("task_driven", "gaussian"):
        row(name, *map(summary, over_seeds(trial, 30, NEURAL, name, 16).T[:2]))

    row("predicted excess", "agent", "ascent", "shooting")
    for env, episodes in (("drone", 50), ("bump", 110)):
        for name in ("task_driven", "a_optimal", "d_optimal", "uniform", "cost_minimization"):
            options = ({"planner": planner} for planner in ("ascent", "shooting"))
            results = (over_seeds(trial, 10, env, name, episodes, None, o) for o in options)
            row(env, name, *(summary(result[:, 0]) for result in results))
