"""Runs a user's module with its own helpers, each read once.

Python has one module of each name in a process, but two rigs may each have a `params.py`, and a
file may be edited in mid-sweep. So a project's modules get an `__import__` that first puts the
project's own module of that name in `sys.modules`, whenever the import statement runs.
"""

from __future__ import annotations

import builtins
import contextlib
import functools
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

from agents.lookup.import_graph import with_helpers
from agents.lookup.libraries import holds_libraries, holds_only_libraries, is_library
from agents.lookup.sources import Code, Source, read_source, top_package

_ModuleTree = dict[str, ModuleType]  # a top-level module and those below it, by name


class Project:
    """One version of a user's code. It is the finder and the loader of its own modules."""

    def __init__(self, code: Code) -> None:
        self._entry = code.entry
        self._folders = code.folders
        self._sources = dict(code.sources)
        own_entries = [str(folder) for folder in code.folders]
        self._initial_path = {*sys.path, *own_entries}
        # Around `sys.path` for its own imports. What it adds there, no other project sees.
        self._path_before: list[str] = []
        self._path_after = own_entries
        # Its modules whose names mean someone else's in `sys.modules` just now.
        self._displaced: dict[str, _ModuleTree] = {}
        self._env_specs: dict[str, Any] = {}
        self._builtins = vars(builtins) | {"__import__": self._import}
        # Its modules get this in place of importlib, so that `import_module` is its own too.
        self._importlib = ModuleType("importlib")
        vars(self._importlib).update(
            __getattr__=functools.partial(getattr, importlib), import_module=self.import_module
        )

    def load(self) -> ModuleType:
        """The entry module. The env ids that it registers become its own again."""
        specs_before = dict(gym.registry)
        module = self.import_module(self._entry)
        for env_id, spec in gym.registry.items():
            if spec is not specs_before.get(env_id):
                self._env_specs[env_id] = spec
        gym.registry.update(self._env_specs)
        return module

    def code(self) -> Code:
        """Call it after `load`, since the entry may add to the folders searched."""
        with self._as_finder():
            sources = with_helpers(self._entry, self._find_source, self._folders[0])
        return Code(self._entry, sources, self._folders)

    def is_current(self) -> bool:
        """Whether every file that it has read is still as it was."""
        files = [source for source in self._sources.values() if source.is_file]
        return all(path.is_file() and path.read_bytes() == content for path, content in files)

    def includes(self, code: Code) -> bool:
        return code.folders == self._folders and code.sources.items() <= self._sources.items()

    def import_module(self, name: str, package: str | None = None) -> ModuleType:
        with self._claiming(importlib.util.resolve_name(name, package)):
            return importlib.import_module(name, package)

    # Python's import system calls these three.

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        source = self._find_source(name)
        if source is None:
            return None
        spec = ModuleSpec(name, self, origin=str(source.path))  # type: ignore[arg-type]
        spec.has_location = source.is_file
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
        """The `__import__` of its modules. A relative import stays in the importer's package."""
        with self._claiming(globals["__name__"] if level else name):
            module = builtins.__import__(name, globals, locals, fromlist, level)
        return self._importlib if module is importlib else module

    def _find_source(self, name: str) -> Source | None:
        """The project's module of this name, as it was when it was first asked for."""
        if name in self._sources:
            return self._sources[name]
        parent, _, last = name.rpartition(".")
        if not last.isidentifier() or is_library(top_package(name)):
            return None
        source = self._read_submodule(parent, last) if parent else self._read_top_level(name)
        if source is not None:
            self._sources[name] = source
        return source

    def _read_submodule(self, parent: str, name: str) -> Source | None:
        package = self._find_source(parent)
        if package is None or package.package_folder is None:
            return None
        return read_source(name, [package.package_folder])

    def _read_top_level(self, name: str) -> Source | None:
        source = read_source(name, self._search_folders())
        if source is not None and not source.is_file:
            # A plain folder gives way to a real package anywhere, such as an editable install.
            spec = PathFinder.find_spec(name)
            if spec is not None and spec.origin:
                return None
        return source

    def _search_folders(self) -> list[Path]:
        """In the order that Python would search if it ran the entry as a script."""
        added = [
            entry
            for entry in sys.path
            if entry not in self._initial_path and not holds_only_libraries(entry)
        ]
        added_in_front = itertools.takewhile(lambda entry: entry in added, sys.path)
        entry_folder, *other_folders = self._folders
        folders: tuple[str | Path, ...] = (*added_in_front, entry_folder, *added, *other_folders)
        return [Path(folder).resolve() for folder in folders]

    @contextlib.contextmanager
    def _claiming(self, name: str) -> Iterator[None]:
        """Make `name` mean this project's module, or else no other project's."""
        top = top_package(name)
        if top in sys.modules and is_library(top):
            yield
            return
        with self._as_finder():
            holder = getattr(sys.modules.get(top), "__loader__", None)
            if holder is self:
                yield
            elif isinstance(holder, Project):
                holder._displaced[top] = self._bring_back(top)
                yield
            elif self._find_source(top) is None:
                yield
            else:
                callers_modules = self._bring_back(top)
                try:
                    yield
                finally:
                    if callers_modules:  # the caller imported these itself, and keeps them
                        self._displaced[top] = _swap_modules(top, callers_modules)

    def _bring_back(self, top: str) -> _ModuleTree:
        """Put its own modules under `top`, if any, in `sys.modules`, and return what was there."""
        return _swap_modules(top, self._displaced.pop(top, {}))

    @contextlib.contextmanager
    def _as_finder(self) -> Iterator[None]:
        """Let Python's imports ask this project first, and search its part of `sys.path`."""
        if self in sys.meta_path:
            yield
            return
        outer_path = list(sys.path)
        sys.path[:] = [*self._path_before, *outer_path, *self._path_after]
        sys.meta_path.insert(0, self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            in_front = list(itertools.takewhile(lambda entry: entry not in outer_path, sys.path))
            behind = [entry for entry in sys.path[len(in_front) :] if entry not in outer_path]
            self._path_before = in_front
            self._path_after = behind
            # Some libraries add a folder of their own when they are imported.
            sys.path[:] = [*outer_path, *filter(holds_libraries, in_front + behind)]


def _swap_modules(top: str, modules: _ModuleTree) -> _ModuleTree:
    """Replace all that `sys.modules` has under `top` by `modules`, and return what it had."""
    names = [name for name in sys.modules if top_package(name) == top]
    displaced = {name: sys.modules.pop(name) for name in names}
    sys.modules.update(modules)
    return displaced
