"""`--preset paper`: the authors' schedule, planner and Hessians."""

from __future__ import annotations

from typing import Any

from gym_taskexp import systems
from gym_taskexp.checks import InputError

PRESETS = ("default", "paper")


def paper_options(env: str) -> dict[str, Any]:
    """Agent options. Each agent takes those that it has."""
    paper = systems.load(env).paper if env in systems.ENV_IDS else None
    if paper is None:
        raise InputError(
            f"the paper has no settings for {env}: "
            f"use its preset with {', '.join(systems.IN_PAPER)}, or set the options yourself"
        )
    return {
        "warmup": paper.warmup,
        "planner": {"name": "shooting", "candidates": 500, "lookahead": paper.lookahead},
        "sample_model": True,
        "epoch": paper.epoch,
        "epoch_opening": paper.epoch_opening,
        "hessian": paper.hessian,
    }
