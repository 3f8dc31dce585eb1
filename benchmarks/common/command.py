"""A benchmark's command line, and the tables that it prints."""

import argparse
import sys
from collections.abc import Callable

from threadpoolctl import threadpool_limits


def run_parts(description: str, *parts: Callable[[], None]) -> None:
    """Run the parts that the command line names, or else all of them, with BLAS on one thread."""
    by_name = {part.__name__: part for part in parts}
    summaries = {name: (part.__doc__ or "").partition("\n")[0] for name, part in by_name.items()}
    names = chosen_parts(description, summaries)
    with threadpool_limits(1):
        for name in names:
            by_name[name]()


def chosen_parts(description: str, summaries: dict[str, str]) -> list[str]:
    """The keys of `summaries` that the command line names, or else all of them."""
    listing = "\n".join(f"  {name:20}{summary}" for name, summary in summaries.items())
    parser = argparse.ArgumentParser(
        description=description,
        epilog=f"parts:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="what to run (default: all)")
    names = parser.parse_args().parts
    for name in names:
        if name not in summaries:
            sys.exit(f"unknown part {name!r}: choose from {', '.join(summaries)}")
    return names or list(summaries)


def print_row(*cells: object) -> None:
    """Print one row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)
