# FOLLOW-UP: use agents.safety.open_loop, and random_rigs.chance_of_violation
from typing import Any

from agents.safety.open_loop import SafeOpenLoopPlanner as FixedRuns  # noqa: F401
from agents.safety.open_loop import between, last_share  # noqa: F401
from agents.safety.random_rigs import RandomRigs


def judge(posterior: Any, rng: Any) -> RandomRigs:
    return RandomRigs(posterior, 4000, rng)
