"""Every random stream is a function of the seed, its purpose and an index.

So no stream depends on how much another has drawn, and a saved agent needs no generator state.
"""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from gym_taskexp.checks import whole_number


class Stream(IntEnum):
    """Saved agents depend on these values."""

    ENV = 0
    POLICY = 1
    HESSIAN = 2
    PROPOSAL = 3
    LEARNING = 4
    TRIAL = 5
    SAFETY = 6
    ASSESSMENT = 7


def resolve_seed(seed: int | None) -> int:
    if seed is None:
        return int(np.random.SeedSequence().generate_state(1, np.uint64)[0])
    return whole_number("seed", seed)


def generator(seed: int, stream: Stream, index: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, index)))


def child_seed(seed: int, stream: Stream, index: int) -> int:
    sequence = np.random.SeedSequence(seed, spawn_key=(stream, index))
    return int(sequence.generate_state(1, np.uint64)[0] >> 1)
