"""The paper's algorithms, piece by piece, on the drone."""

import gymnasium as gym
import numpy as np

from agents.design import LC3, LogDeterminant, dynamic_oed, min_eig, optimal_exploration

env = gym.make("gym_taskexp:TaskExp-Drone-v0")
task = env.unwrapped.task

design = dynamic_oed(LogDeterminant(), LC3(env, task, seed=0), iterations=9, episodes=2)
print(f"DynamicOED: log det Λ = {np.linalg.slogdet(design.covariates).logabsdet:.1f}")

design = min_eig(LC3(env, task, seed=0), threshold=50.0)
print(f"MinEig: {len(design.strategies)} policies reach λmin ≥ 50")

outcome = optimal_exploration(LC3(env, task, seed=0), episodes=140)
excess = env.unwrapped.excess_cost(outcome.controller)
print(f"Algorithm 1: epochs of {outcome.epoch_lengths}, excess cost {excess:.2f}")
