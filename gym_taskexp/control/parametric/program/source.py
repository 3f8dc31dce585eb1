"""Finds the source of a function, and proves that it is the source of the code that runs.

A file may have been edited since Python read it, so `inspect.getsource` cannot be trusted. Here the
file is compiled again, and a definition counts only if it gives the function's very bytecode.
"""

from __future__ import annotations
import __future__

import ast
import contextlib
import copy
import functools
import linecache
import warnings
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any, NamedTuple

from gym_taskexp.control.parametric.program.portable import NotExportableError

_LAMBDA = "<lambda>"


class Definition(NamedTuple):
    """A function's syntax tree, and its text as it stands in the file."""

    node: ast.FunctionDef | ast.Lambda
    text: str


def definition_of(function: FunctionType) -> Definition:
    """The verified definition, whose tree the caller may change."""
    code = function.__code__
    text = ""
    for text in _versions_of_file(function):
        definition = _find_definition(code, text)
        if definition is not None:
            return Definition(copy.deepcopy(definition.node), definition.text)
    name = "a lambda" if code.co_name == _LAMBDA else code.co_name
    if not text:
        raise NotExportableError(f"Python has no source for {name}")
    raise NotExportableError(f"{name} in {code.co_filename} has changed since Python read it")


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """`code`, and that of every function and comprehension in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def _versions_of_file(function: FunctionType) -> Iterator[str]:
    """The text that Python remembers, which is all there is of a notebook's cell, then today's."""
    file = function.__code__.co_filename
    yield "".join(linecache.getlines(file, function.__globals__))
    linecache.checkcache(file)
    yield "".join(linecache.getlines(file, function.__globals__))


def _find_definition(code: CodeType, text: str) -> Definition | None:
    flags = code.co_flags & __future__.annotations.compiler_flag
    tree, compiled = _compile_file(text, flags)
    wanted = _meaning(code)
    matches = [c for c in compiled if c.co_name == code.co_name and _meaning(c) == wanted]
    if not matches:
        return None
    match = min(matches, key=lambda c: abs(c.co_firstlineno - code.co_firstlineno))
    if code.co_name == _LAMBDA:
        return _lambda_of(match, tree, text)
    return _def_of(match, tree, text)


@functools.lru_cache(maxsize=16)
def _compile_file(text: str, flags: int) -> tuple[ast.Module, list[CodeType]]:
    """The file's tree and all the code in it. Nothing is run."""
    tree = ast.Module([], [])
    compiled: list[CodeType] = []
    with warnings.catch_warnings(action="ignore"):
        with contextlib.suppress(SyntaxError, ValueError):
            tree = ast.parse(text)
        # A notebook compiles each statement by itself, which can give other bytecode.
        for statements in (tree.body, *([statement] for statement in tree.body)):
            with contextlib.suppress(SyntaxError):
                module = ast.Module(statements, [])
                compiled += nested_code(compile(module, "", "exec", flags, dont_inherit=True))
    return tree, compiled


def _meaning(value: Any) -> Any:
    """All of a code object, or of a constant in it, that does not depend on its place in a file."""
    if isinstance(value, CodeType):
        return (
            (value.co_code, value.co_exceptiontable, value.co_flags),
            (value.co_argcount, value.co_posonlyargcount, value.co_kwonlyargcount),
            (value.co_names, value.co_varnames, value.co_freevars, value.co_cellvars),
            [_meaning(constant) for constant in value.co_consts],
        )
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    return repr(value)  # which tells 1 from 1.0, and 0.0 from −0.0


def _def_of(code: CodeType, tree: ast.Module, text: str) -> Definition | None:
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef) and node.name == code.co_name:
            first_line = (node.decorator_list[0] if node.decorator_list else node).lineno
            if first_line == code.co_firstlineno:
                lines = text.split("\n")[first_line - 1 : node.end_lineno]
                return Definition(node, "\n".join(lines) + "\n")
    return None


def _lambda_of(code: CodeType, tree: ast.Module, text: str) -> Definition | None:
    """A line may hold several lambdas. This is the innermost around the code's first operation."""
    starts = [
        (line, column)
        for line, _, column, end_column in code.co_positions()
        if line and column is not None and end_column
    ]
    around = [
        node
        for node in ast.walk(tree)  # outer ones come first
        if isinstance(node, ast.Lambda) and starts and _contains(node.body, starts[0])
    ]
    if not around:
        return None
    return Definition(around[-1], ast.get_source_segment(text, around[-1]) or "")


def _contains(node: ast.expr, position: tuple[int, int]) -> bool:
    end = node.end_lineno or 0, node.end_col_offset or 0
    return (node.lineno, node.col_offset) <= position < end
