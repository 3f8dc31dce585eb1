"""Checks on measured runs: one line for each fault, with its cause, its place and the fix.

`checklist` lists the checks, `checks/` holds them, and `diagnosis` runs them.
"""

from agents.diagnostics.diagnosis import (
    Diagnosis,
    DiagnosticWarning,
    diagnose,
    find_faults,
    screen_held_out,
)

__all__ = ["Diagnosis", "DiagnosticWarning", "diagnose", "find_faults", "screen_held_out"]
