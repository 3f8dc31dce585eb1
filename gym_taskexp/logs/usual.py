"""The time and episode columns that are used unasked."""

from __future__ import annotations

import re
from typing import Any

from gym_taskexp.logs.reader import as_list, checked_paths, checked_request, read_logs
from gym_taskexp.logs.sources import header_names
from gym_taskexp.logs.tables import fold
from gym_taskexp.trajectory import Trajectory

# Ignoring columns with these names would pool what must stay apart.
USUAL_NAMES = {"time": r"(t|times?|timestamp|timems)([(\[].*)?", "episode": "episode|run"}


def read_with_usual_columns(
    paths: Any, states: Any, inputs: Any, **options: Any
) -> list[Trajectory]:
    """`read_logs`, with `time` and `episode` taken from the header where they are not given."""
    paths, states, inputs = checked_paths(paths), as_list(states), as_list(inputs)
    request = checked_request(states, inputs, options.get("encoding"), options.get("decimal"))
    taken = {fold(str(key)) for key in (*states, *inputs, *map(options.get, USUAL_NAMES))}
    spare = [name for name in header_names(paths, request) if fold(name) not in taken]
    for role, pattern in USUAL_NAMES.items():
        if options.get(role) in (None, ""):
            options[role] = next((n for n in spare if re.fullmatch(pattern, fold(n))), None)
    return read_logs(paths, states, inputs, **options)
