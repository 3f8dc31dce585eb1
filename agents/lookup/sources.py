"""A user's modules as text: where they are, and one digest of them all."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

_DIGEST_LENGTH = 10


class Source(NamedTuple):
    """A module's file. For a package with no `__init__.py`, its folder and no content."""

    path: Path
    content: bytes

    @property
    def is_file(self) -> bool:
        return self.path.suffix == ".py"

    @property
    def package_folder(self) -> Path | None:
        """None for a module that is no package."""
        if self.path.name == "__init__.py":
            return self.path.parent
        return None if self.is_file else self.path


@dataclass(frozen=True)
class Code:
    """A module and the helper modules that it imports, as they stood at one moment.

    Attributes:
        entry: The name of the module that the user referred to.
        sources: That module and its helpers, by name.
        folders: Where helpers are looked for. An installed module has none, and Python imports it.
    """

    entry: str
    sources: dict[str, Source]
    folders: tuple[Path, ...] = ()

    @functools.cached_property
    def digest(self) -> str:
        """Of the contents and not the paths, so that a project can move."""
        content = self.sources[self.entry].content
        helpers = sorted((name, digest(source.content)) for name, source in self._helpers.items())
        if helpers:
            content += repr(helpers).encode()
        return digest(content)

    def matches_legacy(self, recorded: str | None, run_time: float) -> bool:
        """Whether this is the code of runs made at `run_time` by release 0.1.

        That release `recorded` a digest of a named file alone, and none of a named module. Whatever
        it did not record must be older than the runs.
        """
        if recorded is None:
            unrecorded = self.sources
        elif recorded == digest(self.sources[self.entry].content):
            unrecorded = self._helpers
        else:
            return False
        paths = [source.path for source in unrecorded.values() if source.path.is_file()]
        return all(path.stat().st_mtime < run_time for path in paths)

    @property
    def _helpers(self) -> dict[str, Source]:
        return {name: source for name, source in self.sources.items() if name != self.entry}


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_DIGEST_LENGTH]


def source_of(reference: str) -> str:
    """The file or module in `source:name`; empty for a built-in name."""
    return reference.rpartition(":")[0]


def source_file(reference: str) -> Path | None:
    """The file in `file.py:name`; None for any other reference."""
    source = source_of(reference)
    return Path(source) if source.endswith(".py") else None


def top_package(module_name: str) -> str:
    return module_name.partition(".")[0]


def read_source(name: str, folders: Iterable[Path]) -> Source | None:
    """The module `name` (with no dots) in the first folder that has it, as Python would choose."""
    places = [folder / name for folder in folders]
    for place in places:
        for path in (place / "__init__.py", place.with_name(f"{name}.py")):
            if path.is_file():
                return Source(path, path.read_bytes())
    for place in places:
        if place.is_dir():
            return Source(place, b"")
    return None
