"""Three ways to put your own explorer on the benchmark.

python examples/own_agent.py
python train.py --agent examples/own_agent.py:Multisine gaussian --trials 8 --jobs 2
"""

import numpy as np

from agents import Agent, Objective, Planner, check_agent


class Multisine(Agent):
    """A whole agent: one sine for each input, at a new frequency each episode."""

    def __init__(self, task, *, seed=None, cycles=3.0):
        super().__init__(task, seed=seed)
        self.cycles = cycles

    def policy(self, rng):
        task = self.task
        frequencies = rng.uniform(0, 2 * np.pi * self.cycles / task.horizon, task.input_dim)
        phases = rng.uniform(0, 2 * np.pi, task.input_dim)
        amplitude = np.sqrt(2 * task.power / task.input_dim)
        return lambda state, step, energy: amplitude * np.sin(frequencies * step + phases)


class WorstFeature(Objective):
    """Just an objective: a smooth maximum of the variances of the features' coefficients."""

    def value(self, covariates):
        return np.sum(np.diag(self.inverse(covariates)) ** 2)

    def gradient(self, covariates):
        inverse = self.inverse(covariates)
        return -2 * inverse * np.diag(inverse) @ inverse

    def inverse(self, covariates):
        return np.linalg.inv(covariates + 1e-3 * np.eye(len(covariates)))


class Greedy(Planner):
    """Just a planner: the best of a few inputs, judged on this step and the next."""

    def policy(self, task, model, weights, rng):
        def reward(state, action):
            features = np.array(task.features(state, action))
            next_state = model.matrix @ features
            next_features = np.array(task.features(next_state, action))
            return features @ weights @ features + next_features @ weights @ next_features

        def act(state, step, energy):
            energy_per_step = energy / (task.horizon - step)
            actions = rng.standard_normal((8, task.input_dim))
            actions *= np.sqrt(energy_per_step / np.sum(actions**2, axis=1, keepdims=True))
            return max(actions, key=lambda action: reward(state, action))

        return act


if __name__ == "__main__":
    check_agent(Multisine, cycles=2.0)
    for name in ("WorstFeature", "Greedy"):
        check_agent(f"{__file__}:{name}")
    print("All three keep the contract.")
