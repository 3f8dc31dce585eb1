"""The entry point that those scripts import."""

from agents.cli.main import main

__all__ = ["main"]
