"""A script that unpacks a binary file to standard output: `unpack.py KIND PATH MAX_BYTES`.

These formats declare their own sizes, and a small file can make a library ask for terabytes or
crash. In a process of its own, under a cap on memory, that costs only a refusal.
"""

from __future__ import annotations

import csv
import io
import json
import sys
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta
from typing import Any

TOO_LARGE = 3


def workbook(path: str, limit: int) -> bytes:
    """Each sheet as CSV, whose lines are the sheet's rows. A formula gives its stored value."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    def text(cell: Any) -> Any:
        if isinstance(cell, str):
            return " ".join(cell.replace("\0", "").split())
        return cell.total_seconds() if isinstance(cell, timedelta) else cell

    with open(path, "rb") as file:  # noqa: PTH123 (by content: the suffix may be wrong)
        book = CalamineWorkbook.from_filelike(file)
    sheets = {}
    for name in (s.name for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet):
        sheet, out = book.get_sheet_by_name(name), io.StringIO()
        _check(8 * sheet.height * sheet.width, limit)
        out.write("\n" * (sheet.start or (0, 0))[0])
        margin = [""] * (sheet.start or (0, 0))[1]
        writer = csv.writer(out, lineterminator="\n")
        for row in sheet.to_python():
            writer.writerow([*margin, *map(text, row)])
            _check(out.tell(), limit)
        sheets[name] = out.getvalue()
    return json.dumps(sheets).encode()


def parquet(path: str, limit: int) -> bytes:
    """As uncompressed Arrow."""
    import polars as pl

    with open(path, "rb") as file:  # noqa: PTH123 (a name might be taken for a glob or a URL)
        table = pl.scan_parquet(file.read())
    _check(8 * table.select(pl.len()).collect().item() * len(table.collect_schema()), limit)
    frame = table.collect()
    _check(frame.estimated_size(), limit)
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
    return out.getvalue()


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
