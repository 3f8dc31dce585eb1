"""The speed peer: pytorch-mppi planning on a benchmark system's dynamics, and nothing else."""

import time

import torch
from pytorch_mppi import MPPI

from gym_taskexp import systems

SAMPLES = 500


def drone_features(x, u):
    return torch.cat([x, u, torch.ones_like(u[:, :1])], dim=1)


def car_features(x, u):
    turn = torch.cat([x[:, 4:5].cos(), x[:, 4:5].sin()], dim=1)
    return torch.cat([x, u, turn, u[:, :1] * turn, u[:, 1:] * turn], dim=1)


FEATURES = {"drone": drone_features, "car": car_features}


def plan_seconds(name, episodes):
    """Seconds to plan every step of `episodes` episodes for the reward φᵀ M φ, in float32."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    system, features = systems.load(name), FEATURES[name]
    task = system.task
    transposed = torch.tensor(system.true_matrix.T, dtype=torch.float32)
    weights = 1e-4 * torch.eye(task.feature_dim)

    def dynamics(x, u):
        return features(x, u) @ transposed

    def cost(x, u):
        phi = features(x, u)
        return -(phi @ weights * phi).sum(dim=1)

    spread = torch.eye(task.input_dim) * task.power / task.input_dim
    planner = MPPI(
        dynamics, cost, task.state_dim, spread, SAMPLES, system.paper.lookahead, device="cpu"
    )
    start = torch.tensor(task.draw_starts(None, 1).T, dtype=torch.float32)
    seconds = 0.0
    with torch.inference_mode():
        for _ in range(episodes):
            planner.reset()
            state = start
            for _ in range(task.horizon):
                began = time.process_time()
                action = planner.command(state[0])
                seconds += time.process_time() - began
                state = dynamics(state, action[None])
    return seconds
