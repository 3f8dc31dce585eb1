"""What a trial's numbers depend on: its setup, the seed and its number, and nothing else."""

from __future__ import annotations

import dataclasses
import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from agents.lookup.sources import digest, source_file

ROLES = ("env", "agent")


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
        return _folder(self, self.system, plain)

    @cached_property
    def system(self) -> str:
        """The env's name with its options, and a digest wherever that is not the whole story."""
        return _system(self, plain, _quoted_if_ambiguous)


class Trial(NamedTuple):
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


def setup_in(config: dict[str, Any]) -> Setup:
    """The setup in a saved file, whose label may spell its numbers in another way."""
    setup = _as_saved(config)
    label = setup.label
    for key, value in setup.agent_options.items():
        spelled, usual = (f" {key}={shown(v)} " for v in (value, plain(value)))
        label = f"{label} ".replace(spelled, usual)[:-1]
    return dataclasses.replace(setup, label=label)


def released_folder(config: dict[str, Any]) -> Path:
    """Where release 0.1 put a setup. It named folders by the options as they were written."""
    setup = _as_saved(config)
    system = _system(setup, lambda value: value, str, exact=False)
    return _folder(setup, system, lambda value: value, exact=False)


def plain(value: Any) -> Any:
    """One spelling for equal values, at any depth: 5 for 5.0, and tables in order."""
    if isinstance(value, dict):
        return {key: plain(inner) for key, inner in sorted(value.items())}
    if isinstance(value, list | tuple):
        return [plain(inner) for inner in value]
    if isinstance(value, int | float) and not isinstance(value, bool) and _fits_a_float(value):
        return int(value) if abs(value) < 1e16 and value == int(value) else float(value)
    return value


def shown(value: Any) -> str:
    """An agent's option in its label."""
    if isinstance(value, dict):
        return ",".join(f"{key}={shown(inner)}" for key, inner in sorted(value.items()))
    return "matrix" if isinstance(value, list) else str(value)


def slug(name: str) -> str:
    """A user's name as one safe, short part of a path."""
    text = re.sub(r"[^\w.=+-]+", "_", name).strip("._-").encode()[:80].decode(errors="ignore")
    return text or "unnamed"


def portable(reference: str) -> str:
    """Without the file's folder, so that a project can move and still resume."""
    file = source_file(reference)
    return reference if file is None else f"{file.name}:{reference.rpartition(':')[2]}"


def _as_saved(config: dict[str, Any]) -> Setup:
    return Setup(**{entry.name: config[entry.name] for entry in dataclasses.fields(Setup)})


def _folder(setup: Setup, system: str, spell: Callable[[Any], Any], exact: bool = True) -> Path:
    settings = dataclasses.asdict(setup) | {role: portable(getattr(setup, role)) for role in ROLES}
    return Path(slug(system), f"{slug(setup.label)}-{_digest(spell(settings), exact)}")


def _system(
    setup: Setup, spell: Callable[[Any], Any], show: Callable[[Any], str], exact: bool = True
) -> str:
    options = spell(setup.env_options)
    hidden = {key: value for key, value in options.items() if isinstance(value, list)}
    parts = [f"{key}={show(value)}" for key, value in sorted(options.items()) if key not in hidden]
    if hidden or "env" in setup.code:
        parts.append(_digest([hidden, setup.code.get("env")], exact)[:6])
    return " ".join([portable(setup.env), *parts])


def _quoted_if_ambiguous(value: Any) -> str:
    """The text "5" is another setting than the number, and must name another system."""
    is_ambiguous = isinstance(value, str) and re.fullmatch(r"-?\d[\d.e+-]*|True|False|.*=.*", value)
    return repr(value) if is_ambiguous else str(value)


def _fits_a_float(value: float) -> bool:
    return isinstance(value, float) or (abs(value) < 1e308 and float(value) == value)


def _digest(value: Any, exact: bool) -> str:
    """Through floats, as saved folders are named, but for `exact` integers that would round."""

    def number(text: str) -> float:
        return int(text) if exact and not _fits_a_float(int(text)) else float(text)

    return digest(
        json.dumps(json.loads(json.dumps(value), parse_int=number), sort_keys=True).encode()
    )
