"""Experiment design: objectives, the paper's algorithms, and the information limit."""

from typing import TYPE_CHECKING

from agents.design.dynamic_oed import dynamic_oed
from agents.design.epochs import optimal_exploration
from agents.design.limit import information_limit
from agents.design.objectives import LogDeterminant, SmallestEigenvalue, WeightedTrace
from agents.design.policies import learn_exploration_policies, min_eig, rerun
from agents.design.regret import LC3, RegretMinimiser

if TYPE_CHECKING:
    from agents.design.learned_oracle import LearnedOracle

__all__ = [
    "LC3",
    "LearnedOracle",
    "LogDeterminant",
    "RegretMinimiser",
    "SmallestEigenvalue",
    "WeightedTrace",
    "dynamic_oed",
    "information_limit",
    "learn_exploration_policies",
    "min_eig",
    "optimal_exploration",
    "rerun",
]


def __getattr__(name: str) -> object:
    if name == "LearnedOracle":  # on first use, since it imports torch
        from agents.design.learned_oracle import LearnedOracle

        return LearnedOracle
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
