"""A script that unpacks a binary file to standard output: `unpack.py KIND PATH MAX_BYTES`.

These formats declare their own sizes, and a small file can make a library ask for terabytes or
crash. In a process of its own, under a cap on memory, that costs only a refusal.
"""

from __future__ import annotations

import csv
import io
import json
import math
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta
from decimal import Decimal
from typing import Any

TOO_LARGE = 3
TYPED_NUMBER = re.compile(r"[-+−\s]*[.,]?\d[\d\s'’]*,[\d.,]*\s*|[-+−\s]*\d+\.\d{3}\s*")


def workbook(path: str, limit: int) -> bytes:
    """Each sheet as CSV, whose lines are the sheet's rows, and whether it has numbers as text.

    A formula gives its stored value.
    """
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    with open(path, "rb") as file:  # noqa: PTH123 (by content: the suffix may be wrong)
        book = CalamineWorkbook.from_filelike(file)
    sheets, size = {}, 0
    for name in (s.name for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet):
        sheet, out = book.get_sheet_by_name(name), io.StringIO()
        _check(8 * sheet.height * sheet.width, limit)
        rows = sheet.to_python()
        is_typed = any(isinstance(c, str) and TYPED_NUMBER.fullmatch(c) for r in rows for c in r)
        out.write("\n" * (sheet.start or (0, 0))[0])
        margin = [""] * (sheet.start or (0, 0))[1]
        writer = csv.writer(out, lineterminator="\n")
        for row in rows:
            size += writer.writerow([*margin, *(_text(cell, is_typed) for cell in row)])
            _check(size, limit)
        sheets[name] = out.getvalue(), is_typed
    return json.dumps(sheets).encode()


def _text(cell: Any, omits_point: bool) -> Any:
    """Beside numbers in text, 1.5 is written 15e-1, which holds under either decimal mark."""
    if isinstance(cell, str):
        return " ".join(cell.replace("\0", "").split())
    if isinstance(cell, timedelta):
        cell = cell.total_seconds()
    if isinstance(cell, float) and cell.is_integer():
        return int(cell)
    if isinstance(cell, float) and omits_point and math.isfinite(cell):
        sign, digits, exponent = Decimal(repr(cell)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return cell


def parquet(path: str, limit: int) -> bytes:
    """As uncompressed Arrow."""
    import polars as pl

    with open(path, "rb") as file:  # noqa: PTH123 (a name might be taken for a glob or a URL)
        table = pl.scan_parquet(file.read())
    _check(8 * table.select(pl.len()).collect().item() * len(table.collect_schema()), limit)
    frame = table.collect()
    # A label is stored once, but takes its room on every row.
    labels = frame.select(pl.selectors.categorical() | pl.selectors.enum())
    spelled = sum(int(column.cat.len_bytes().cast(pl.Int64).sum()) for column in labels)
    _check(frame.estimated_size() + spelled, limit)
    return frame.write_ipc(None).getvalue()


def matlab(path: str, limit: int) -> bytes:
    """As .npz. A struct's field is "name.field" only where "field" would be ambiguous."""
    import numpy as np
    from scipy.io import loadmat, whosmat

    def leaves(prefix: str, struct: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        for name, value in struct.items():
            if isinstance(value, dict):
                yield from leaves(f"{prefix}{name}.", value)
            elif isinstance(value, np.ndarray) and value.ndim and not name.startswith("__"):
                is_text = value.dtype == object and all(isinstance(v, str) for v in value.flat)
                if is_text or value.dtype.kind in "biufcU":
                    yield prefix + name, value.astype(str) if is_text else value

    _check(sum(8 * np.prod(shape, dtype=float) for _, shape, _ in whosmat(path)), limit)
    arrays = dict(leaves("", loadmat(path, appendmat=False, simplify_cells=True)))
    _check(sum(8 * array.size for array in arrays.values()), limit)
    fields = [name.rpartition(".")[2] for name in arrays]
    names = [f if fields.count(f) == 1 else name for f, name in zip(fields, arrays, strict=True)]
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:  # numpy.savez cannot take the name "file"
        for name, array in zip(names, arrays.values(), strict=True):
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, array)
    return out.getvalue() if arrays else b""


def _check(size: float, limit: int) -> None:
    if size > limit:
        raise MemoryError


def main(kind: str, path: str, limit: int) -> None:
    with suppress(ImportError, ValueError, OSError):  # Windows has no caps; one may be lower
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (1_000_000_000 + 3 * limit,) * 2)
    try:
        unpacked = {"workbook": workbook, "parquet": parquet, "matlab": matlab}[kind](path, limit)
        _check(len(unpacked), limit)
    except MemoryError:
        sys.exit(TOO_LARGE)
    sys.stdout.buffer.write(unpacked)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]))
