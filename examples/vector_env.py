"""Collect data from 1,024 drones at once, and fit them by least squares."""

import gymnasium as gym
import numpy as np

envs = gym.make_vec("gym_taskexp:TaskExp-Drone-v0", 1024, vectorization_mode="vector_entry_point")
envs.reset(seed=0)
rng = np.random.default_rng(0)

features = []
next_states = []
for _ in range(120):
    *_, info = envs.step(rng.normal(0, 1.8, envs.action_space.shape))
    is_transition = info["_features"]  # False on an autoreset step
    features.append(info["features"][is_transition])
    next_states.append(info["state"][is_transition])

estimate = np.linalg.lstsq(np.vstack(features), np.vstack(next_states))[0].T
print(f"gravity a step: {estimate[5, -1]:.2f}")
