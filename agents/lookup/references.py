"""Finds the object that `module:name` or `file.py:name` refers to."""

from __future__ import annotations

import importlib
import sys
import traceback
import zlib
from pathlib import Path
from types import ModuleType
from typing import Any

from gym_taskexp.checks import InputError, unknown


def resolve(reference: str) -> Any:
    source, _, name = reference.rpartition(":")
    if not source or not name:
        raise InputError(f"{reference!r} names no object: write file.py:name or module:name")
    module = load_module(source)
    if not hasattr(module, name):
        raise unknown(f"name in {source}", name, (n for n in vars(module) if n[0] != "_"))
    return getattr(module, name)


def load_module(source: str) -> ModuleType:
    is_file = source.endswith(".py")
    if is_file and not Path(source).is_file():
        raise InputError(f"there is no file {source}: check the path")
    try:
        return _load_file(Path(source).resolve()) if is_file else _import(source)
    except Exception as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.name == "<module>"]
        place = f"{source}, line {frames[0].lineno}" if frames else source
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"cannot load {place}: {kind}{error}") from error


def _import(name: str) -> ModuleType:
    _search_in(Path.cwd())  # as `python -m` does; an installed command would not
    return importlib.import_module(name)


def _load_file(path: Path) -> ModuleType:
    name = f"_taskexp_{zlib.crc32(bytes(path) + path.read_bytes()):x}"
    if name not in sys.modules:
        _search_in(path.parent)
        module = ModuleType(name)
        module.__file__ = str(path)
        sys.modules[name] = module
        try:
            # From source: cached bytecode can miss an edit made within the same second.
            exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _search_in(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
