"""What a trial's numbers depend on: its setup, the seed and its number, and nothing else.

A setup's folder is named after a digest of its settings. Saved runs are found by that name, so the
way in which it is computed can never change.
"""

from __future__ import annotations

import dataclasses
import itertools
import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from agents.lookup.sources import digest, source_file
from gym_taskexp.stored_fields import Fields

# The settings of a setup that may name a user's code.
ROLES = ("env", "agent")
_SLUG_BYTES = 80
_MOST_EPISODES = 2**53
# Deeper than any sweep may give, and far short of what would overflow the stack.
_MOST_NESTING = 64


@dataclass(frozen=True, eq=False)
class Setup:
    """One agent on one system. `code` holds digests of the user's code for `env` and `agent`.

    The options are kept as they were written, and equal ones give the same names.
    """

    env: str
    env_options: dict[str, Any]
    agent: str
    agent_options: dict[str, Any]
    label: str
    episodes: int
    checkpoints: list[int]
    code: dict[str, str]

    @cached_property
    def folder(self) -> Path:
        """Readable, and different for any other settings."""
        return _folder_name(self, _NAMING)

    @cached_property
    def system(self) -> str:
        """The env's name with its options, and a digest wherever that is not the whole story."""
        return _system_name(self, _NAMING)

    def differences(self, other: Setup) -> list[str]:
        """The names of the settings in which `other` is another setup."""
        mine = plain(_portable_settings(self))
        theirs = plain(_portable_settings(other))
        return [name for name in mine if json.dumps(mine[name]) != json.dumps(theirs[name])]


class Trial(NamedTuple):
    """One repetition of a setup."""

    setup: Setup
    seed: int
    number: int

    @property
    def name(self) -> str:
        return trial_name(self.seed, self.number)

    @property
    def folder(self) -> Path:
        return self.setup.folder / self.name


def trial_name(seed: int | str, number: int) -> str:
    return f"seed{seed}-trial{number:04d}"


def read_setup(saved: Fields) -> Setup:
    """The setup in a saved file, whose label may spell its numbers in another way."""
    setup = read_setup_verbatim(saved)
    label = f"{setup.label} "
    for key, value in setup.agent_options.items():
        label = label.replace(f" {key}={shown(value)} ", f" {key}={shown(plain(value))} ")
    return dataclasses.replace(setup, label=label.removesuffix(" "))


def read_setup_verbatim(saved: Fields) -> Setup:
    episodes = saved.whole_number("episodes", 1, _MOST_EPISODES)
    checkpoints = saved.whole_numbers("checkpoints", 1)
    is_rising = all(earlier < later for earlier, later in itertools.pairwise(checkpoints))
    if not is_rising or checkpoints[-1:] != [episodes]:
        raise saved.unexpected("checkpoints", f"a list that rises to the {episodes} episodes")
    for role in ROLES:
        if "\0" in saved.text(role):
            raise saved.unexpected(role, "a name or a path")
    code = saved.table("code")
    return Setup(
        env=saved.text("env"),
        env_options=_read_options(saved, "env_options"),
        agent=saved.text("agent"),
        agent_options=_read_options(saved, "agent_options"),
        label=saved.text("label"),
        episodes=episodes,
        checkpoints=checkpoints,
        code={role: code.text(role) for role in code},
    )


def _read_options(saved: Fields, name: str) -> dict[str, Any]:
    options = saved.table(name).values
    if _is_nested_beyond(options, _MOST_NESTING):
        raise saved.damaged(name, "is nested too deeply")
    return options


def _is_nested_beyond(value: Any, depth: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    items = value.values() if isinstance(value, dict) else value
    return depth == 0 or any(_is_nested_beyond(item, depth - 1) for item in items)


def legacy_folder(setup: Setup) -> Path:
    """Where release 0.1 put a setup. It named folders by the options as they were written."""
    return _folder_name(setup, _LEGACY_NAMING)


def plain(value: Any) -> Any:
    """One spelling for equal values, at any depth: 5 for 5.0, and tables in order."""
    if isinstance(value, dict):
        return {key: plain(inner) for key, inner in sorted(value.items())}
    if isinstance(value, list | tuple):
        return [plain(inner) for inner in value]
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if is_number and _fits_a_float(value):
        is_whole = abs(value) < 1e16 and value == int(value)
        return int(value) if is_whole else float(value)
    return value


def shown(value: Any) -> str:
    """An agent's option in its label."""
    if isinstance(value, dict):
        return ",".join(f"{key}={shown(inner)}" for key, inner in sorted(value.items()))
    return "matrix" if isinstance(value, list) else str(value)


def slug(name: str) -> str:
    """A user's name as one safe, short part of a path."""
    safe = re.sub(r"[^\w.=+-]+", "_", name).strip("._-")
    return safe.encode()[:_SLUG_BYTES].decode(errors="ignore") or "unnamed"


def portable(reference: str) -> str:
    """Without the file's folder, so that a project can move and still resume."""
    file = source_file(reference)
    return reference if file is None else f"{file.name}:{reference.rpartition(':')[2]}"


class _Naming(NamedTuple):
    """How settings become a folder's name.

    Attributes:
        normalise: Gives equal settings one spelling.
        show: Writes an env option's value.
        parse_integer: Reads an integer's digits as the number that goes into a digest.
    """

    normalise: Callable[[Any], Any]
    show: Callable[[Any], str]
    parse_integer: Callable[[str], float]


def _folder_name(setup: Setup, naming: _Naming) -> Path:
    settings_digest = _digest(naming.normalise(_portable_settings(setup)), naming)
    return Path(slug(_system_name(setup, naming)), f"{slug(setup.label)}-{settings_digest}")


def _system_name(setup: Setup, naming: _Naming) -> str:
    parts = [portable(setup.env)]
    lists = {}
    for key, value in sorted(naming.normalise(setup.env_options).items()):
        if isinstance(value, list):
            lists[key] = value
        else:
            parts.append(f"{key}={naming.show(value)}")
    if lists or "env" in setup.code:
        parts.append(_digest([lists, setup.code.get("env")], naming)[:6])
    return " ".join(parts)


def _portable_settings(setup: Setup) -> dict[str, Any]:
    return dataclasses.asdict(setup) | {role: portable(getattr(setup, role)) for role in ROLES}


def _digest(value: Any, naming: _Naming) -> str:
    with_floats = json.loads(json.dumps(value), parse_int=naming.parse_integer)
    return digest(json.dumps(with_floats, sort_keys=True).encode())


def _quoted_if_ambiguous(value: Any) -> str:
    """The text "5" is another setting than the number, and must name another system."""
    is_ambiguous = isinstance(value, str) and re.fullmatch(r"-?\d[\d.e+-]*|True|False|.*=.*", value)
    return repr(value) if is_ambiguous else str(value)


def _float_unless_it_rounds(digits: str) -> float:
    return float(digits) if _fits_a_float(int(digits)) else int(digits)


def _fits_a_float(value: float) -> bool:
    return isinstance(value, float) or (abs(value) < 1e308 and float(value) == value)


def _as_written(value: Any) -> Any:
    return value


_NAMING = _Naming(plain, _quoted_if_ambiguous, _float_unless_it_rounds)
_LEGACY_NAMING = _Naming(_as_written, str, float)
