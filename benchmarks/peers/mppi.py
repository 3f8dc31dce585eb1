"""`pytorch-mppi`, planning on a built-in system's true dynamics and doing nothing else."""

import torch
from common.timing import Stopwatch
from pytorch_mppi import MPPI
from torch import Tensor

from gym_taskexp import systems

SAMPLES = 500


def drone_features(x: Tensor, u: Tensor) -> Tensor:
    return torch.cat([x, u, torch.ones_like(u[:, :1])], dim=1)


def car_features(x: Tensor, u: Tensor) -> Tensor:
    heading = x[:, 4:5]
    direction = torch.cat([heading.cos(), heading.sin()], dim=1)
    return torch.cat([x, u, direction, u[:, :1] * direction, u[:, 1:] * direction], dim=1)


FEATURES = {"drone": drone_features, "car": car_features}


def planning_seconds(name: str, episodes: int) -> float:
    """CPU seconds to plan every step of `episodes` episodes for the reward φᵀ M φ, in float32."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    system = systems.load(name)
    task = system.task
    features = FEATURES[name]
    transposed_matrix = torch.tensor(system.true_matrix.T, dtype=torch.float32)
    weights = 1e-4 * torch.eye(task.feature_dim)

    def dynamics(x: Tensor, u: Tensor) -> Tensor:
        return features(x, u) @ transposed_matrix

    def cost(x: Tensor, u: Tensor) -> Tensor:
        phi = features(x, u)
        return -(phi @ weights * phi).sum(dim=1)

    input_covariance = torch.eye(task.input_dim) * task.power / task.input_dim
    planner = MPPI(
        dynamics,
        cost,
        task.state_dim,
        input_covariance,
        SAMPLES,
        system.paper.lookahead,
        device="cpu",
    )
    start = torch.tensor(task.draw_starts(None, 1).T, dtype=torch.float32)
    seconds = 0.0
    with torch.inference_mode():
        for _ in range(episodes):
            planner.reset()
            state = start
            for _ in range(task.horizon):
                with Stopwatch() as planning:
                    action = planner.command(state[0])
                seconds += planning.seconds
                state = dynamics(state, action[None])
    return seconds
