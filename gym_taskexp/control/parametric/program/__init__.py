"""A law as a Python program that needs only NumPy and SciPy.

The program is written when the task is defined (`capture`), by the `writer`, from source that is
known to match the running code (`source`). It is compared with the controller at each export
(`verify`). `portable` says what it may import.
"""
