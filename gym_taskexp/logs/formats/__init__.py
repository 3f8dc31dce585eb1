"""From a file or a frame to columns of numbers, whatever the format.

`files.py` tells a file's format and opens it as one of two kinds of `Table` (`table.py`):

- `TextTable`, for text, and for a workbook's sheets, which are unpacked to CSV.
- `ArrayTable`, for NumPy, MATLAB and Parquet files, and for frames.

Both hand the cells of the requested columns to `cells.py`, which turns them into numbers.
"""
