"""Stable-Baselines3 four ways. Give a number of steps to train for longer."""

import sys

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO

from agents import make_agent
from agents.design import LearnedOracle, WeightedTrace, dynamic_oed
from gym_taskexp import InformationReward, SB3Controller

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 2048
env = gym.make("TaskExp-Drone-v0")
task = env.unwrapped.task
excess_cost = env.unwrapped.excess_cost

# 1. Train as usual, here with no budget, and score the model as a controller.
unbudgeted = gym.make("TaskExp-Drone-v0", power=None)
model = PPO("MlpPolicy", unbudgeted, seed=0).learn(steps)
print(f"PPO's excess cost: {excess_cost(SB3Controller(model, unbudgeted.unwrapped.task)):.0f}")

# 2. As a baseline agent, within the budget.
agent = make_agent("ppo", task, seed=0)
agent.explore(env, episodes=20)
print(f"ppo, certainty equivalent: {excess_cost(agent.propose()):.1f}")
print(f"ppo, its own policy: {excess_cost(agent.own_controller()):.0f}")

# 3. As the explorer, on the information reward.
weights = np.linalg.inv(agent.posterior.covariates)
PPO("MlpPolicy", InformationReward(env, weights), seed=0).learn(steps)

# 4. As DynamicOED's regret minimiser, trained on the estimated model.
oracle = LearnedOracle(env, task, seed=0, steps=steps)
objective = WeightedTrace(np.eye(task.feature_dim))
design = dynamic_oed(objective, oracle, iterations=1, episodes=3)
print(f"tr Λ⁻¹ after {oracle.episodes} real episodes: {objective.value(design.covariates):.3f}")
