"""What a trial's numbers depend on: its setup, the seed and its number, and nothing else."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

_REFERENCES = ("env", "agent")


@dataclass(frozen=True, eq=False)
class Setup:
    """One agent on one system. `code` holds digests of the files that `env` and `agent` name."""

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
        settings = dataclasses.asdict(self) | {n: _portable(getattr(self, n)) for n in _REFERENCES}
        return Path(slug(self.system), f"{slug(self.label)}-{digest(_canonical(settings))}")

    @cached_property
    def system(self) -> str:
        """The env's name with its options, and a digest wherever that is not the whole story."""
        hidden = {key: v for key, v in self.env_options.items() if isinstance(v, list)}
        parts = [f"{k}={v}" for k, v in sorted(self.env_options.items()) if k not in hidden]
        if hidden or "env" in self.code:
            parts.append(digest(_canonical([hidden, self.code.get("env")]))[:6])
        return " ".join([_portable(self.env), *parts])


class Trial(NamedTuple):
    setup: Setup
    seed: int
    number: int

    @property
    def folder(self) -> Path:
        return self.setup.folder / f"seed{self.seed}-trial{self.number:04d}"


def source_file(reference: str) -> Path | None:
    source = reference.rpartition(":")[0]
    return Path(source) if source.endswith(".py") else None


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:10]


def slug(name: str) -> str:
    """A user's name as one safe, short part of a path."""
    text = re.sub(r"[^\w.=+-]+", "_", name).strip("._-").encode()[:80].decode(errors="ignore")
    return text or "unnamed"


def _portable(reference: str) -> str:
    """Without the file's folder, so that a project can move and still resume."""
    file = source_file(reference)
    return reference if file is None else f"{file.name}:{reference.rpartition(':')[2]}"


def _canonical(value: Any) -> bytes:
    # Through floats, so that power 5 and power 5.0 are one setting.
    return json.dumps(json.loads(json.dumps(value), parse_int=float), sort_keys=True).encode()
