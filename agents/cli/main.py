"""The entry point of `taskexp`. It takes charge of Ctrl-C before it imports anything slow."""

from collections.abc import Sequence

from agents.cli.interrupts import CtrlC


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Without `argv`, it is the whole program."""

    def load_and_run() -> int:
        from agents.cli.commands import run_command

        return run_command(argv)

    return CtrlC(until_exit=argv is None).run(load_and_run)
