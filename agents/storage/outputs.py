"""A command's files in a folder that is the user's, where it replaces only what it wrote.

A hidden manifest in the folder holds the checksum of each file as it was written. So a file that
the user has edited since is the user's too.
"""

from __future__ import annotations

import hashlib
import json
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from agents.storage.files import replace_together, require_replaceable, require_writable
from agents.storage.write_errors import writing
from gym_taskexp.checks import InputError
from gym_taskexp.stored_fields import DamagedFileError, Fields, read_json

MANIFEST = ".taskexp-files"
_FIX = "move it, or choose another --out"
# For each file's name, the checksums that it may have. The manifest has such a table for each kind.
_Checksums = dict[str, list[str]]


@dataclass(frozen=True)
class Output:
    """Call `check` before the slow work, and `write` once, with all the files.

    Attributes:
        folder: Where the files go.
        kind: Such as "report". One kind never replaces the files of another.
        recognises: Tells our files by their content where the manifest does not have them, as
            the functions of `legacy_outputs` do.
        logs: Files and folders of logs. A design among them is the record of a run, and is kept.
    """

    folder: Path
    kind: str
    recognises: Callable[[Path], bool] | None = None
    logs: Sequence[str | Path] = ()

    def check(self, *names: str) -> None:
        """Refuse if the folder cannot be written, or if any of these files is the user's."""
        require_writable(self.folder)
        self._require_replaceable(names, self._read_manifest().get(self.kind, {}))

    def write(self, files: Mapping[str, bytes | None], *, whole: bool = False) -> None:
        """Write all or nothing. None removes a file, and `whole` all others of this kind."""
        require_writable(self.folder)
        manifest = self._read_manifest()
        listed = manifest.get(self.kind, {})
        self._require_replaceable(list(files), listed)
        with writing(self.folder):
            changes = dict(files)
            if whole:
                unedited = [name for name in listed if self._checksum_of(name) in listed[name]]
                changes = dict.fromkeys(unedited) | changes
            during, after = self._checksums_during_and_after(listed, changes)
        manifest_path = self.folder / MANIFEST
        replace_together(
            [
                (manifest_path, json.dumps(manifest | {self.kind: during}).encode()),
                *((self.folder / name, content) for name, content in changes.items()),
                (manifest_path, json.dumps(manifest | {self.kind: after}).encode()),
            ]
        )

    def _require_replaceable(self, names: Sequence[str], listed: _Checksums) -> None:
        def is_ours(path: Path) -> bool:
            if path.name in listed:
                return self._checksum_of(path.name) in listed[path.name]
            return self.recognises is not None and self.recognises(path)

        for name in names:
            path = self.folder / name
            with writing(path):
                if path.exists() and any(_is_within(path, Path(log)) for log in self.logs):
                    raise InputError(f"{path} is among the logs: {_FIX}")
            otherwise = f"is no earlier {self.kind}, or was edited"
            if name in listed:
                otherwise += f" (its checksum is not the one in {MANIFEST})"
            require_replaceable(path, is_ours, f"{otherwise}: {_FIX}")

    def _checksums_during_and_after(
        self, listed: _Checksums, changes: Mapping[str, bytes | None]
    ) -> tuple[_Checksums, _Checksums]:
        """A kill between two renames leaves old files beside new ones. Both must count as ours."""
        during = dict(listed)
        after = {
            name: checksums
            for name, checksums in listed.items()
            if name not in changes and (self.folder / name).exists()
        }
        for name, content in changes.items():
            if content is None:
                continue
            new = _checksum(content)
            old = self._checksum_of(name)
            during[name] = [new] if old is None else [new, old]
            after[name] = [new]
        return during, after

    def _checksum_of(self, name: str) -> str | None:
        path = self.folder / name
        return _checksum(path.read_bytes()) if path.is_file() else None

    def _read_manifest(self) -> dict[str, _Checksums]:
        """Empty if it is lost or damaged, which only makes us more careful."""
        path = self.folder / MANIFEST
        with writing(self.folder):
            if not path.exists():
                return {}
        try:
            manifest = read_json(path)
            return {kind: _read_checksums(manifest.table(kind)) for kind in manifest}
        except DamagedFileError as error:
            warnings.warn(f"{error}; the files that it listed may be taken for yours", stacklevel=1)
            return {}


def _read_checksums(table: Fields) -> _Checksums:
    for name in table:
        # A listed file may be removed, so it must be in this folder.
        if Path(name).name != name:
            raise table.damaged(name, "is no file's name")
        if not all(re.fullmatch("[0-9a-f]{64}", text) for text in table.texts(name)):
            raise table.unexpected(name, "a list of checksums")
    return table.values


def _is_within(path: Path, log: Path) -> bool:
    return log.resolve() in path.resolve().parents or (log.is_file() and log.samefile(path))


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
