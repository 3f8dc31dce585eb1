"""A law as a Python program of its own, with the helpers and constants that it refers to."""

from __future__ import annotations

import inspect
import sys
import textwrap
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from gym_taskexp.compile import Frozen

_HEAD = ["from __future__ import annotations", "import numpy", "from math import inf, nan"]


def program(law: Callable[..., Any]) -> str | None:
    """Source that defines `law`; None if part of it is a lambda, or an object with no source."""
    try:
        return "\n".join([*_HEAD, *_definitions("law", law, {})]) + "\n"
    except (OSError, TypeError):
        return None


def _definitions(name: str, value: Any, known: dict[str, Any]) -> Iterator[str]:
    value = value.function if isinstance(value, Frozen) else value
    if name in known:
        if not (known[name] is value or _literal(known[name]) == _literal(value)):
            raise TypeError(f"{name} means two things")
        return
    known[name] = value
    if isinstance(value, ModuleType):
        yield f"import {value.__name__} as {name}"
    elif callable(value) and (module := _library_of(value)):
        yield f"from {module} import {value.__name__} as {name}"
    elif isinstance(value, FunctionType):
        source, code = textwrap.dedent(inspect.getsource(value)), value.__code__
        if not source.startswith(f"def {code.co_name}("):
            raise TypeError(f"{name} is no plain def")
        cells = (cell.cell_contents for cell in value.__closure__ or ())
        used = {n: value.__globals__[n] for n in _names(code) if n in value.__globals__}
        for other, own in (used | dict(zip(code.co_freevars, cells, strict=True))).items():
            yield from _definitions(other, own, known)
        if known.setdefault(code.co_name, value) is not value or value.__defaults__:
            raise TypeError(f"{name} has defaults, or shares its name")
        yield source if name == code.co_name else f"{source}{name} = {code.co_name}"
    else:
        yield f"{name} = {_literal(value)}"


def _library_of(function: Any) -> str | None:
    name = getattr(function, "__name__", "")
    own = getattr(function, "__module__", None) or "numpy"
    is_library = own.split(".")[0] in {"numpy", "scipy", *sys.stdlib_module_names}
    return own if is_library and getattr(sys.modules.get(own), name, None) is function else None


def _names(code: CodeType) -> list[str]:
    inner = (n for part in code.co_consts if isinstance(part, CodeType) for n in _names(part))
    return [*code.co_names, *inner]


def _literal(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"numpy.array({value.tolist()!r})"
    if isinstance(value, np.generic):
        return repr(value.item())
    if type(value) in (tuple, list):
        items = "".join(f"{_literal(item)}, " for item in value)
        return f"({items})" if type(value) is tuple else f"[{items}]"
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    raise TypeError(f"a {type(value).__name__} has no source")
