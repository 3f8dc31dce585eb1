"""The script that unpacks a binary file to standard output: `unpack_script.py KIND PATH MAX_BYTES`.

`child_process.py` runs it. To start quickly, it imports nothing of this package, and only the
library that the format needs.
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
from pathlib import Path
from typing import Any

EXIT_TOO_LARGE = 3
BYTES_PER_NUMBER = 8
LIBRARY_BYTES = 1_000_000_000  # the memory that a library may take, besides copies of the data
DATA_COPIES = 3
CHUNK_BYTES = 1_000_000

PART_WITH_CELLS = re.compile(r"(worksheets/[^/]+|sharedStrings|^content)\.(xml|bin)$")
# Text such as "2,5" or "1.250", whose value depends on the decimal mark.
NUMBER_AS_TEXT = re.compile(r"[-+−\s]*[.,]?\d[\d\s'’]*,[\d.,]*\s*|[-+−\s]*\d+\.\d{3}\s*")
# An OpenDocument duration. Calamine leaves it as text once it reaches 24 hours.
ISO_DURATION = re.compile(r"PT(\d+)H(\d\d)M(\d\d(?:\.\d+)?)S")


def unpack_workbook(path: Path, limit: int) -> bytes:
    """JSON that gives each sheet's "csv", and whether it "has_text_numbers"."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    _verify_checksums(path)
    with path.open("rb") as file:  # given a name, calamine would trust its suffix
        book = CalamineWorkbook.from_filelike(file)
    sheets = {}
    size = 0
    for metadata in book.sheets_metadata:
        if metadata.typ != SheetTypeEnum.WorkSheet:
            continue
        sheet = book.get_sheet_by_name(metadata.name)
        _check_size(BYTES_PER_NUMBER * sheet.height * sheet.width, limit)
        rows = sheet.to_python()
        has_text_numbers = any(
            isinstance(cell, str) and NUMBER_AS_TEXT.fullmatch(cell) for row in rows for cell in row
        )
        # Empty rows and columns come first, so that lines and column numbers are the sheet's.
        first_row, first_column = sheet.start or (0, 0)
        text = io.StringIO()
        text.write("\n" * first_row)
        margin = [""] * first_column
        writer = csv.writer(text, lineterminator="\n")
        for row in rows:
            size += writer.writerow(margin + [_csv_cell(cell, has_text_numbers) for cell in row])
            _check_size(size, limit)
        sheets[metadata.name] = {"csv": text.getvalue(), "has_text_numbers": has_text_numbers}
    return json.dumps(sheets).encode()


def _verify_checksums(path: Path) -> None:
    """Read a zipped workbook's sheets to their ends, where `zipfile` compares checksums.

    Calamine may stop at the last cell, and then takes a damaged number for a true one.
    """
    with path.open("rb") as file:
        if file.read(2) != b"PK":  # .xls has no checksums
            return
    with zipfile.ZipFile(path) as archive:
        for part in archive.infolist():
            if PART_WITH_CELLS.search(part.filename):
                with archive.open(part) as content:
                    while content.read(CHUNK_BYTES):
                        pass


def _csv_cell(cell: Any, avoids_point: bool) -> Any:
    """Beside numbers in text, 1.5 is written 15e-1, which holds under either decimal mark."""
    if isinstance(cell, str):
        if duration := ISO_DURATION.fullmatch(cell):
            return ":".join(duration.groups())
        return " ".join(cell.replace("\0", "").split())
    if isinstance(cell, timedelta):
        cell = cell.total_seconds()
    if isinstance(cell, float) and cell.is_integer():
        return int(cell)
    if isinstance(cell, float) and avoids_point and math.isfinite(cell):
        is_negative, digits, exponent = Decimal(repr(cell)).as_tuple()
        sign = "-" if is_negative else ""
        return f"{sign}{''.join(map(str, digits))}e{exponent}"
    return cell


def unpack_parquet(path: Path, limit: int) -> bytes:
    """The table as uncompressed Arrow."""
    import polars as pl

    table = pl.scan_parquet(path.read_bytes())  # a name might be taken for a glob or a URL
    row_count = table.select(pl.len()).collect().item()
    _check_size(BYTES_PER_NUMBER * row_count * len(table.collect_schema()), limit)
    frame = table.collect()
    # A label is stored once, but will take its room on every row.
    labels = frame.select(pl.selectors.categorical() | pl.selectors.enum())
    label_bytes = sum(int(column.cat.len_bytes().cast(pl.Int64).sum()) for column in labels)
    _check_size(frame.estimated_size() + label_bytes, limit)
    return frame.write_ipc(None).getvalue()


def unpack_matlab(path: Path, limit: int) -> bytes:
    """The arrays as .npz, or nothing if there are none.

    A struct's field is named "struct.field" only where "field" would be ambiguous.
    """
    import numpy as np
    from scipy.io import loadmat, whosmat

    declared = sum(math.prod(map(float, shape)) for _, shape, _ in whosmat(str(path)))
    _check_size(BYTES_PER_NUMBER * declared, limit)
    variables = loadmat(str(path), appendmat=False, simplify_cells=True)
    arrays = dict(_matlab_arrays(variables, prefix=""))
    if not arrays:
        return b""
    _check_size(BYTES_PER_NUMBER * sum(array.size for array in arrays.values()), limit)

    fields = [full_name.rpartition(".")[2] for full_name in arrays]
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:  # numpy.savez cannot take the name "file"
        for field, (full_name, array) in zip(fields, arrays.items(), strict=True):
            name = field if fields.count(field) == 1 else full_name
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, array)
    return packed.getvalue()


def _matlab_arrays(struct: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """The arrays of numbers or text in a struct and in the structs inside it, by dotted name."""
    import numpy as np

    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _matlab_arrays(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray) and value.ndim > 0 and not name.startswith("__"):
            if value.dtype.kind in "biufcU":
                yield prefix + name, value
            elif value.dtype == object and all(isinstance(cell, str) for cell in value.flat):
                yield prefix + name, value.astype(str)


def _check_size(size: float, limit: int) -> None:
    if size > limit:
        raise MemoryError


def _cap_memory(limit: int) -> None:
    with suppress(ImportError, ValueError, OSError):  # Windows has no caps; one may be lower
        import resource

        cap = LIBRARY_BYTES + DATA_COPIES * limit
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))


UNPACKERS = {"workbook": unpack_workbook, "parquet": unpack_parquet, "matlab": unpack_matlab}


def main(kind: str, path: Path, limit: int) -> None:
    _cap_memory(limit)
    try:
        unpacked = UNPACKERS[kind](path, limit)
        _check_size(len(unpacked), limit)
    except MemoryError:
        sys.exit(EXIT_TOO_LARGE)
    sys.stdout.buffer.write(unpacked)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), int(sys.argv[3]))
