"""Finds the object that `module:name` or `file.py:name` refers to, and the code behind it.

The part of a reference before its last colon is called its source.
"""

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

from agents.lookup.import_graph import with_helpers
from agents.lookup.libraries import OUR_PACKAGES, holds_only_libraries, is_library
from agents.lookup.project import Project
from agents.lookup.sources import (
    Code,
    Source,
    digest,
    read_source,
    source_file,
    source_of,
    top_package,
)
from gym_taskexp.checks import InputError, unknown

# By source, as `absolute` writes it.
Codes = Mapping[str, Code]

# Each version of each source that this process has loaded, with the newest last.
_projects: dict[str, list[Project]] = {}
_pinned: ContextVar[Codes] = ContextVar("pinned")


def resolve(reference: str) -> Any:
    """The object that a reference names."""
    source, _, name = reference.rpartition(":")
    if not source or not name:
        raise InputError(f"{reference!r} names no object: write file.py:name or module:name")
    module = load_module(source)
    if not hasattr(module, name):
        public_names = [other for other in vars(module) if not other.startswith("_")]
        raise unknown(f"name in {source}", name, public_names)
    return getattr(module, name)


def load_module(source: str) -> ModuleType:
    """The module as it is pinned, or else as it is on disk now."""
    imported = sys.modules.get(source)
    is_pinned = source in _pinned.get({})
    if imported and not is_pinned and not isinstance(imported.__loader__, Project):
        return imported  # the caller's own import, whose classes it expects back
    module, _ = _load(source)
    return module


def import_beside(source: str, name: str) -> ModuleType:
    """The module that `import name` would give in `source`."""
    _, project = _load(source)
    return project.import_module(name) if project else importlib.import_module(name)


def code_of(reference: str) -> Code | None:
    """The user's code behind a reference, which it loads. None for what is built in."""
    source = source_of(reference)
    is_ours = source_file(reference) is None and top_package(source) in OUR_PACKAGES
    if not source or is_ours:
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
    """The reference with its file's full path, if it names a file."""
    source, colon, name = reference.rpartition(":")
    return f"{_absolute_source(source)}{colon}{name}"


def _absolute_source(source: str) -> str:
    return str(Path(source).resolve()) if source.endswith(".py") else source


def _load(source: str) -> tuple[ModuleType, Project | None]:
    """The module and its project. An installed module has no project."""
    absolute_source = _absolute_source(source)
    pinned_code = _pinned.get({}).get(absolute_source)
    if pinned_code is None and source.endswith(".py") and not Path(source).is_file():
        raise InputError(f"there is no file {source}: check the path")
    try:
        project = _project_for(absolute_source, pinned_code)
        module = project.load() if project else importlib.import_module(source)
    except Exception as error:
        raise InputError(_describe_load_error(source, error)) from error
    return module, project


def _describe_load_error(source: str, error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.name == "<module>"]
    place = f"{source}, line {lines[0]}" if lines else source
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return f"cannot load {place}: {kind}{error}"


def _project_for(source: str, pinned_code: Code | None) -> Project | None:
    """One that is loaded already, if it has this code, so that its classes stay the same."""
    code = pinned_code or _entry_code(source)
    if code is None or not code.folders:
        return None
    versions = _projects.setdefault(source, [])
    for project in reversed(versions):
        if project.includes(code) and (pinned_code or project.is_current()):
            return project
    versions.append(Project(code))
    return versions[-1]


def _entry_code(source: str) -> Code | None:
    """The source alone, without its helpers. None for a module that is installed, or nowhere."""
    if source.endswith(".py"):
        path = Path(source)
        name = f"_taskexp_{digest(os.fsencode(source))}"
        return Code(name, {name: Source(path, path.read_bytes())}, _helper_folders(path.parent))
    top = top_package(source)
    if not top.isidentifier() or is_library(top):
        return None
    # The working folder too, as for `python -m`; an installed command would not search it.
    entry = read_source(top, _user_folders([*sys.path, "."]))
    if entry is None:
        return None
    folder = (entry.package_folder or entry.path).parent
    return Code(source, {top: entry}, _helper_folders(folder))


def _helper_folders(entry_folder: Path) -> tuple[Path, ...]:
    python_path = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    folders = [entry_folder, *_user_folders([*python_path, "."])]
    return tuple(dict.fromkeys(folders))


def _user_folders(entries: list[str]) -> list[Path]:
    return [Path(entry).resolve() for entry in entries if not holds_only_libraries(entry)]


def _installed_code(name: str, module: ModuleType) -> Code | None:
    """The module and what it imports of its own package, so that an upgrade shows."""
    top = top_package(name)
    file = getattr(module, "__file__", None)
    if file is None or top == "__main__":
        return None
    depth = name.count(".")
    if hasattr(module, "__path__"):  # a package's file is inside its folder
        depth += 1
    install_folder = Path(file).parents[depth]

    def find_in_package(other: str) -> Source | None:
        *parents, last = other.split(".")
        if top_package(other) != top or not last.isidentifier():
            return None
        return read_source(last, [install_folder.joinpath(*parents)])

    sources = with_helpers(name, find_in_package, install_folder / top)
    return Code(name, sources) if name in sources else None
