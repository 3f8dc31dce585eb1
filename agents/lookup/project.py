"""Runs a user's module with its own helpers, each read once.

Python has one module of each name in a process, but two rigs may each have a `params.py`, and a
file may be edited in mid-sweep. So a project's modules get an `__import__` that first puts the
project's own module of that name in `sys.modules`, whenever the import statement runs.
"""

from __future__ import annotations

import builtins
import contextlib
import importlib
import importlib.util
import itertools
import sys
from collections.abc import Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

import gymnasium as gym

from agents.lookup.sources import (
    Code,
    Source,
    holds_libraries,
    is_library,
    read_source,
    with_helpers,
)

_Family = dict[str, ModuleType]  # a top-level module and those below it


class Project:
    """It is the finder and the loader of its modules, while one of them is being imported."""

    def __init__(self, code: Code) -> None:
        self._entry, self._folders, self._sources = code.entry, code.folders, dict(code.sources)
        self._usual_path = {*sys.path, *map(str, code.folders)}
        # Around `sys.path` for its own imports. What it adds there, no other project sees.
        self._front: list[str] = []
        self._back = [str(folder) for folder in code.folders]
        self._set_aside: dict[str, _Family] = {}
        self._env_specs: dict[str, Any] = {}
        self._builtins = vars(builtins) | {"__import__": self._import}
        self._importlib = ModuleType("importlib")
        vars(self._importlib).update(
            __getattr__=lambda name: getattr(importlib, name), import_module=self.import_module
        )

    def load(self) -> ModuleType:
        """The entry module. The env ids that it registers become its own again."""
        before = dict(gym.registry)
        module = self.import_module(self._entry)
        self._env_specs |= {
            k: spec for k, spec in gym.registry.items() if spec is not before.get(k)
        }
        gym.registry.update(self._env_specs)
        return module

    def code(self) -> Code:
        """Call it after `load`, since the entry may add to the folders searched."""
        with self._searching():
            sources = with_helpers(self._entry, self._find, self._folders[0])
        return Code(self._entry, sources, self._folders)

    def is_current(self) -> bool:
        files = (source for source in self._sources.values() if source.path.suffix == ".py")
        return all(path.is_file() and path.read_bytes() == content for path, content in files)

    def has(self, code: Code) -> bool:
        return code.folders == self._folders and code.sources.items() <= self._sources.items()

    def import_module(self, name: str, package: str | None = None) -> ModuleType:
        with self._owning(importlib.util.resolve_name(name, package)):
            return importlib.import_module(name, package)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        source = self._find(name)
        if source is None:
            return None
        spec = ModuleSpec(name, self, origin=str(source.path))  # type: ignore[arg-type]
        spec.has_location = source.path.suffix == ".py"
        if source.package_folder:
            spec.submodule_search_locations = [str(source.package_folder)]
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's usual module will do."""

    def exec_module(self, module: ModuleType) -> None:
        path, content = self._sources[module.__name__]
        vars(module)["__builtins__"] = self._builtins
        # From source: cached bytecode can miss an edit made within the same second.
        exec(compile(content, path, "exec", dont_inherit=True), vars(module))

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        with self._owning(globals["__name__"] if level else name):
            module = builtins.__import__(name, globals, locals, fromlist, level)
        return self._importlib if module is importlib else module

    def _find(self, name: str) -> Source | None:
        parent, _, last = name.rpartition(".")
        if name in self._sources or not last.isidentifier() or is_library(name.partition(".")[0]):
            return self._sources.get(name)
        if parent:
            package = self._find(parent)
            folders = [package.package_folder] if package and package.package_folder else []
        else:
            added = [e for e in sys.path if e not in self._usual_path and not holds_libraries(e)]
            first = itertools.takewhile(added.__contains__, sys.path)
            own, *others = map(str, self._folders)
            folders = [Path(entry).resolve() for entry in (*first, own, *added, *others)]
        source = read_source(last, folders)
        if source and not parent and source.path.is_dir():
            # A plain folder gives way to a real package anywhere, such as an editable install.
            spec = PathFinder.find_spec(name)
            source = None if spec and spec.origin else source
        if source:
            self._sources[name] = source
        return source

    @contextlib.contextmanager
    def _owning(self, name: str) -> Iterator[None]:
        """Make `name` mean this project's module, or else no other project's."""
        top = name.partition(".")[0]
        if top in sys.modules and is_library(top):
            yield
            return
        with self._searching():
            holder = getattr(sys.modules.get(top), "__loader__", None)
            is_taken = isinstance(holder, Project)
            if holder is self or not (is_taken or self._find(top)):
                yield
                return
            displaced = _swap(top, self._set_aside.pop(top, {}))
            if isinstance(holder, Project):
                holder._set_aside[top] = displaced
            try:
                yield
            finally:
                if displaced and not is_taken:  # the caller imported it, and keeps it
                    self._set_aside[top] = _swap(top, displaced)

    @contextlib.contextmanager
    def _searching(self) -> Iterator[None]:
        if self in sys.meta_path:
            yield
            return
        outer = list(sys.path)
        sys.path[:] = [*self._front, *outer, *self._back]
        sys.meta_path.insert(0, self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            self._front = list(itertools.takewhile(lambda entry: entry not in outer, sys.path))
            self._back = [e for e in sys.path[len(self._front) :] if e not in outer]
            # Some libraries add a folder of their own when they are imported.
            sys.path[:] = [*outer, *filter(holds_libraries, self._front + self._back)]


def _swap(top: str, family: _Family) -> _Family:
    names = [name for name in sys.modules if name == top or name.startswith(f"{top}.")]
    displaced = {name: sys.modules.pop(name) for name in names}
    sys.modules.update(family)
    return displaced
