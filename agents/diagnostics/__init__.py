"""Fits runs, and says what is wrong with them: one line a fault, with its cause, place and fix."""

from agents.diagnostics.diagnosis import Diagnosis, diagnose, screened

__all__ = ["Diagnosis", "diagnose", "screened"]
