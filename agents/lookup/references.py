"""Finds the object that `module:name` or `file.py:name` refers to, and the code behind it."""

from __future__ import annotations

import contextlib
import importlib
import os
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path
from types import ModuleType
from typing import Any

from agents.lookup.project import Project
from agents.lookup.sources import (
    OUR_PACKAGES,
    Code,
    Source,
    digest,
    holds_libraries,
    is_library,
    read_source,
    source_file,
    source_of,
    with_helpers,
)
from gym_taskexp.checks import InputError, unknown

# By source, as `absolute` writes it.
Codes = Mapping[str, Code]

_projects: dict[str, list[Project]] = {}
_pinned: ContextVar[Codes] = ContextVar("pinned")


def resolve(reference: str) -> Any:
    source, _, name = reference.rpartition(":")
    if not source or not name:
        raise InputError(f"{reference!r} names no object: write file.py:name or module:name")
    module = load_module(source)
    if not hasattr(module, name):
        raise unknown(f"name in {source}", name, (n for n in vars(module) if n[0] != "_"))
    return getattr(module, name)


def load_module(source: str) -> ModuleType:
    """The module as it is pinned, or else as it is on disk now."""
    loaded = sys.modules.get(source)
    if loaded and source not in _pinned.get({}) and not isinstance(loaded.__loader__, Project):
        return loaded  # the caller's own import, whose classes it expects back
    return _load(source)[0]


def import_beside(source: str, name: str) -> ModuleType:
    """The module that `import name` would give in `source`."""
    project = _load(source)[1]
    return project.import_module(name) if project else importlib.import_module(name)


def code_of(reference: str) -> Code | None:
    """The user's code behind a reference, which it loads. None for what is built in."""
    source = source_of(reference)
    if not source or (source.partition(".")[0] in OUR_PACKAGES and not source_file(reference)):
        return None
    module, project = _load(source)
    return project.code() if project else _installed_code(source, module)


@contextlib.contextmanager
def pinned(codes: Codes) -> Iterator[None]:
    """Load these sources from `codes`, whatever their files hold on this machine now."""
    token = _pinned.set(codes)
    try:
        yield
    finally:
        _pinned.reset(token)


def absolute(reference: str) -> str:
    file = source_file(reference)
    return reference if file is None else f"{file.resolve()}:{reference.rpartition(':')[2]}"


def _load(source: str) -> tuple[ModuleType, Project | None]:
    key = source_of(absolute(f"{source}:"))
    code = _pinned.get({}).get(key)
    if code is None and source.endswith(".py") and not Path(source).is_file():
        raise InputError(f"there is no file {source}: check the path")
    try:
        project = _project(key, code)
        return project.load() if project else importlib.import_module(source), project
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.name == "<module>"]
        place = f"{source}, line {frames[0].lineno}" if frames else source
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"cannot load {place}: {kind}{error}") from error


def _project(source: str, pin: Code | None) -> Project | None:
    code = pin or _entry_alone(source)
    if code is None or not code.folders:
        return None
    versions = _projects.setdefault(source, [])
    for project in reversed(versions):
        if project.has(code) and (pin or project.is_current()):
            return project
    versions.append(Project(code))
    return versions[-1]


def _entry_alone(source: str) -> Code | None:
    """None for a module that is installed, or nowhere."""
    if source.endswith(".py"):
        path, name = Path(source), f"_taskexp_{digest(os.fsencode(source))}"
        return Code(name, {name: Source(path, path.read_bytes())}, _helper_folders(path.parent))
    top = source.partition(".")[0]
    if is_library(top) or not top.isidentifier():
        return None
    # The working folder too, as for `python -m`; an installed command would not search it.
    entries = [*(entry for entry in sys.path if not holds_libraries(entry)), "."]
    found = read_source(top, [Path(entry).resolve() for entry in entries])
    if found is None:
        return None
    return Code(source, {top: found}, _helper_folders((found.package_folder or found.path).parent))


def _helper_folders(own: Path) -> tuple[Path, ...]:
    listed = [e for e in os.environ.get("PYTHONPATH", "").split(os.pathsep) if e]
    others = [Path(entry).resolve() for entry in (*listed, ".") if not holds_libraries(entry)]
    return tuple(dict.fromkeys([own, *others]))


def _installed_code(name: str, module: ModuleType) -> Code | None:
    """The module and what it imports of its own package, so that an upgrade shows."""
    top = name.partition(".")[0]
    file = getattr(module, "__file__", None)
    if file is None or top == "__main__":
        return None
    root = Path(file).parents[name.count(".") + hasattr(module, "__path__")]

    def find(other: str) -> Source | None:
        *parents, last = other.split(".")
        is_own = other.partition(".")[0] == top and last.isidentifier()
        return read_source(last, [root.joinpath(*parents)]) if is_own else None

    sources = with_helpers(name, find, root / top)
    return Code(name, sources) if name in sources else None
