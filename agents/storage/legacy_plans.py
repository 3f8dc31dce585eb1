"""Carries on the sweeps of release 0.1, whose digests of a user's code left out helper modules."""

from __future__ import annotations

import dataclasses
import math
import warnings
from pathlib import Path

from agents.lookup.references import Codes
from agents.lookup.sources import Code, source_of
from agents.storage.plans import Plan
from agents.storage.settings import ROLES, portable


def upgrade_digests(plan: Plan, codes: Codes) -> bool:
    """Give the plan the full digest of any code that made its runs. Return whether it changed."""
    original = plan.setup
    for role in filter(plan.lacks_helpers, ROLES):
        reference = getattr(original, role)
        for code in _candidates(source_of(reference), codes):
            if plan.was_run_with(role, code):
                digests = plan.setup.code | {role: code.digest}
                plan.setup = dataclasses.replace(plan.setup, code=digests)
            elif code.matches_legacy(original.code.get(role), run_time=math.inf):
                warnings.warn(
                    f"{plan.folder} is not carried on: the code of {reference} is newer than "
                    "its runs, which hold no digest of it",
                    stacklevel=2,
                )
    return plan.setup.code != original.code


def _candidates(source: str, codes: Codes) -> list[Code]:
    """The code in this sweep that may be the file or module `source`."""
    if source in codes:
        return [codes[source]]
    if Path(source).exists():
        return []
    # Only if its file has gone may a file of that name elsewhere be the same project.
    name = portable(f"{source}:")
    return [code for other, code in codes.items() if portable(f"{other}:") == name]
