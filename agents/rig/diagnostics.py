"""The warnings of `taskexp design`."""

from agents.diagnostics.residuals import findings

__all__ = ["findings"]
