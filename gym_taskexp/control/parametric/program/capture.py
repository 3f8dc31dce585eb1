"""A law's source and program, taken when the law is frozen, so that later edits miss them."""

from __future__ import annotations

import inspect
import weakref
from types import FunctionType
from typing import NamedTuple

from gym_taskexp.compile import Frozen
from gym_taskexp.control.parametric.program.functions import undecorated
from gym_taskexp.control.parametric.program.portable import NotExportableError
from gym_taskexp.control.parametric.program.source import definition_of
from gym_taskexp.control.parametric.program.writer import write_program


class LawSource(NamedTuple):
    """What is exported of a law.

    Attributes:
        text: The law's own definition, or None if it has none that can be trusted.
        program: Source that defines `law` with all that it needs, or None.
        reason: Why either is missing.
    """

    text: str | None
    program: str | None
    reason: str = ""


_captured: weakref.WeakKeyDictionary[Frozen, LawSource] = weakref.WeakKeyDictionary()


def capture(law: Frozen) -> LawSource:
    """The source of `law`, as of the first time that it was asked for."""
    if law not in _captured:
        _captured[law] = _read(law)
    return _captured[law]


def _read(law: Frozen) -> LawSource:
    text = None
    try:
        function = inspect.unwrap(undecorated(law))
        text = definition_of(function).text if isinstance(function, FunctionType) else repr(law)
        return LawSource(text, write_program(law))
    except NotExportableError as error:
        return LawSource(text, None, str(error))
    except Exception as error:  # a law may refer to anything, and its task must still be defined
        return LawSource(text, None, f"writing it out raised {type(error).__name__}: {error}")
