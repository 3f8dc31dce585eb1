"""A command's files in a folder that is the user's, where it replaces only what it wrote.

A hidden list in the folder holds the checksum of each file as it was written. So a file that the
user has edited since is the user's too.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from agents.storage.files import replace_together, require_replaceable, require_writable
from gym_taskexp.checks import InputError

LIST = ".taskexp-files"
# For each kind of output and each file name, the checksums that it may have.
_Listing = dict[str, dict[str, list[str]]]


@dataclass(frozen=True)
class Output:
    """Call `check` before the slow work, and `write` once, with all the files.

    kind: such as "report". One kind never replaces the files of another.
    recognises: tells our files by their content, where no list has them: see `unlisted`.
    logs: files and folders of logs. A design among them is the record of a run, and is kept.
    """

    folder: Path
    kind: str
    recognises: Callable[[Path], bool] = lambda _: False
    logs: Sequence[str | Path] = ()

    def check(self, *names: str) -> None:
        require_writable(self.folder)
        listed = self._listing().get(self.kind, {})

        def is_ours(path: Path) -> bool:
            if path.name in listed:
                return _checksum(path.read_bytes()) in listed[path.name]
            return self.recognises(path)

        fix = "move it, or choose another --out"
        for path in (self.folder / name for name in names):
            if path.exists() and any(_is_within(path, Path(log)) for log in self.logs):
                raise InputError(f"{path} is among the logs: {fix}")
            require_replaceable(path, is_ours, f"is no earlier {self.kind}, or was edited: {fix}")

    def write(self, files: Mapping[str, bytes | None], *, whole: bool = False) -> None:
        """Write all or nothing. None removes a file, and `whole` all others of this kind."""
        self.check(*files)
        listing = self._listing()
        old = listing.get(self.kind, {})
        stale = {name: None for name in old if whole and self._is_intact(name, old[name])}
        changes = stale | dict(files)
        new = {name: [_checksum(data)] for name, data in files.items() if data is not None}
        kept = {
            n: sums for n, sums in old.items() if n not in changes and (self.folder / n).exists()
        }
        # A kill between two renames leaves old files beside new ones, and both must count as ours.
        either = old | {name: [*sums, *self._present(name)] for name, sums in new.items()}
        replace_together(
            [
                (self.folder / LIST, json.dumps(listing | {self.kind: either}).encode()),
                *((self.folder / name, data) for name, data in changes.items()),
                (self.folder / LIST, json.dumps(listing | {self.kind: kept | new}).encode()),
            ]
        )

    def _listing(self) -> _Listing:
        """Empty if it is lost or damaged, which only makes us more careful."""
        try:
            return {
                kind: {name: list(sums) for name, sums in files.items() if Path(name).name == name}
                for kind, files in json.loads((self.folder / LIST).read_bytes()).items()
            }
        except (OSError, ValueError, AttributeError, TypeError):
            return {}

    def _present(self, name: str) -> list[str]:
        path = self.folder / name
        return [_checksum(path.read_bytes())] if path.is_file() else []

    def _is_intact(self, name: str, checksums: list[str]) -> bool:
        return any(checksum in checksums for checksum in self._present(name))


def _is_within(path: Path, log: Path) -> bool:
    return log.resolve() in path.resolve().parents or (log.is_file() and log.samefile(path))


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
