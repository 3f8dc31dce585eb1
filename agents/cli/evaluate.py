"""`taskexp evaluate`: from saved runs to tables and figures."""

from __future__ import annotations

import argparse
from pathlib import Path

from agents.cli.flags import target
from agents.running.progress_display import InLog, slow_work


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("runs", nargs="?", default="runs", help="the folder of runs (default: runs)")
    add("--out", metavar="FOLDER", help="for tables and figures (default: RUNS/report)")
    add("--baseline", metavar="AGENT", help="for paired ratios (default: gaussian)")
    add(
        "--target", type=target, help="excess cost to reach, above 0 (default: the baseline's last)"
    )
    add("--format", choices=("png", "pdf"), default="png", help="of figures (default: png)")
    add("--recorded", action="store_true", help="use recorded scores; load no env, find no limit")


def run(arguments: argparse.Namespace) -> int:
    """Rescore saved runs, and report them as tables and figures."""
    from agents.reports.report import write_report  # loads Matplotlib, which `--help` should not

    root = Path(arguments.runs)
    out = Path(arguments.out or root / "report")
    with slow_work(InLog.LONG_LOOPS):
        tables = write_report(
            root,
            out,
            baseline=arguments.baseline,
            target=arguments.target,
            file_format=arguments.format,
            rescore=not arguments.recorded,
        )
    for table in tables:
        print(f"\n{table}")
    print(f"\nTables and figures are in {out}")
    return 0
