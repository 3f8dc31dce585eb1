"""Keeps torch and Stable-Baselines3 reproducible and savable, without global seeds or pickle."""

from __future__ import annotations

import contextlib
import random
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch


@contextlib.contextmanager
def isolated_randomness(rng: np.random.Generator) -> Iterator[None]:
    """Seed the global generators that Stable-Baselines3 draws from, and restore them after."""
    numpy_state = np.random.get_state()  # noqa: NPY002
    python_state = random.getstate()
    threads = torch.get_num_threads()
    seed = int(rng.integers(2**32))
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        random.seed(seed)
        torch.set_num_threads(1)  # faster for small networks, and sums keep their order
        try:
            yield
        finally:
            torch.set_num_threads(threads)
            np.random.set_state(numpy_state)  # noqa: NPY002
            random.setstate(python_state)


def to_arrays(optimisers: list[torch.optim.Optimizer], module: torch.nn.Module) -> dict[str, Any]:
    """The module's weights, and each optimiser's parameters and moments."""
    tensors = {f"weights/{name}": tensor for name, tensor in module.state_dict().items()}
    for o, optimiser in enumerate(optimisers):
        for p, parameter in enumerate(optimiser.param_groups[0]["params"]):
            state = {"value": parameter, **optimiser.state.get(parameter, {})}
            tensors |= {f"optimiser/{o}/{p}/{name}": tensor for name, tensor in state.items()}
    return {name: tensor.detach().numpy().copy() for name, tensor in tensors.items()}


def from_arrays(
    arrays: dict[str, Any], optimisers: list[torch.optim.Optimizer], module: torch.nn.Module
) -> None:
    module.load_state_dict({n: torch.tensor(arrays[f"weights/{n}"]) for n in module.state_dict()})
    for key, array in arrays.items():
        if key.startswith("optimiser/"):
            _, o, p, name = key.split("/")
            parameter = optimisers[int(o)].param_groups[0]["params"][int(p)]
            if name == "value":
                parameter.data.copy_(torch.tensor(array))
            else:
                optimisers[int(o)].state[parameter][name] = torch.tensor(array)
