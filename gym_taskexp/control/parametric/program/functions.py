"""What the program's writer needs to know of one function: the names it reads, and its `def`."""

from __future__ import annotations

import ast
import builtins
import contextlib
import dis
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any

import numba

from gym_taskexp.compile import Frozen
from gym_taskexp.control.parametric.program.source import definition_of, nested_code


def undecorated(value: Any) -> Any:
    """The plain function behind a frozen, jitted or cached one. Anything else stays as it is."""
    if isinstance(value, Frozen):
        return undecorated(value.function)
    if numba.extending.is_jitted(value):
        return undecorated(value.py_func)
    if hasattr(type(value), "cache_clear"):
        return undecorated(value.__wrapped__)
    return value


def outer_names(function: FunctionType) -> dict[str, Any]:
    """The globals, built-ins and closure variables that `function` reads, with their values."""
    visible = vars(builtins) | function.__globals__
    names = _operands(function, ("LOAD_GLOBAL", "LOAD_NAME"))
    values = {name: visible[name] for name in names if name in visible}
    cells = function.__closure__ or ()
    for name, cell in zip(function.__code__.co_freevars, cells, strict=True):
        with contextlib.suppress(ValueError):  # not assigned yet
            values[name] = cell.cell_contents
    return {name: undecorated(value) for name, value in values.items()}


def attribute_names(function: FunctionType) -> set[str]:
    """Every attribute that `function` reads, of whatever object."""
    return set(_operands(function, ("LOAD_ATTR", "LOAD_METHOD")))


def def_statement(
    function: FunctionType, name: str, expression: Callable[[Any], str]
) -> ast.FunctionDef:
    """`function` as `def name(...)`, with no decorators, and with its defaults written by value.

    The defaults in the source would not do: they were evaluated when the function was defined.
    """
    node = definition_of(function).node

    def default(value: Any) -> ast.expr:
        return ast.parse(expression(value), mode="eval").body

    arguments = node.args
    arguments.defaults = [default(value) for value in function.__defaults__ or ()]
    keyword_defaults = function.__kwdefaults__ or {}
    arguments.kw_defaults = [
        default(keyword_defaults[argument.arg]) if argument.arg in keyword_defaults else None
        for argument in arguments.kwonlyargs
    ]
    statement = _empty_def(name)
    statement.args = arguments
    statement.body = [ast.Return(node.body)] if isinstance(node, ast.Lambda) else node.body
    return statement


def factory_statement(inner: ast.FunctionDef, name: str, arguments: list[str]) -> ast.FunctionDef:
    """`def name(*arguments)`, which defines `inner` and returns it."""
    statement = _empty_def(name, arguments)
    statement.body = [inner, ast.Return(ast.Name(inner.name))]
    return statement


def _empty_def(name: str, arguments: list[str] | None = None) -> ast.FunctionDef:
    (statement,) = ast.parse(f"def {name}({', '.join(arguments or ())}): pass").body
    assert isinstance(statement, ast.FunctionDef)
    return statement


def _operands(function: FunctionType, operations: tuple[str, ...]) -> Iterator[str]:
    for code in nested_code(function.__code__):
        for instruction in dis.get_instructions(code):
            if instruction.opname in operations:
                yield instruction.argval
