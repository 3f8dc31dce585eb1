"""Ends a command with one line and status 130, whenever Ctrl-C comes.

Catching `KeyboardInterrupt` is not enough. Python raises it in whatever code is running, so:

- inside an import, a C extension may print it, abort, or turn it into an `ImportError`;
- inside a destructor or a callback from C, Python prints it and carries on;
- on its way out of compiled code it becomes another error, which some caller may catch.
"""

import _thread
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from types import FrameType
from typing import NoReturn

INTERRUPTED = 130
_MESSAGE = "interrupted: the same command carries on from here"
_REPEAT_SECONDS = 0.05
_CLEAN_UP_SECONDS = 30.0


class CtrlC:
    """Handles SIGINT while a command runs and, with `until_exit`, while Python shuts down."""

    def __init__(self, until_exit: bool) -> None:
        self._until_exit = until_exit
        self._was_pressed = False
        self._is_over = False
        self._repeater = threading.Thread(target=self._repeat, daemon=True)

    def run(self, command: Callable[[], int]) -> int:
        """The command's exit status, or 130 if it was interrupted."""
        # A background job ignores SIGINT, and a program that calls us may have its own handler.
        is_ours = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        hooks = sys.unraisablehook, threading.excepthook
        try:
            if is_ours:
                signal.signal(signal.SIGINT, self._handle)
            status = command()
            self._is_over = True
        except BaseException as error:
            self._is_over = True
            if not (self._was_pressed or isinstance(error, KeyboardInterrupt)):
                raise
            self._was_pressed = True
        finally:
            if self._repeater.is_alive():
                self._repeater.join()
            if is_ours and self._until_exit:
                signal.signal(signal.SIGINT, _exit_at_once)
            elif is_ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)
                sys.unraisablehook, threading.excepthook = hooks
        if self._was_pressed:
            print(_MESSAGE, file=sys.stderr)
            return INTERRUPTED
        return status

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self._is_over or _is_cleaning_up():
            return
        if _is_importing(frame):
            _exit_at_once()
        if not self._was_pressed:
            self._was_pressed = True
            sys.unraisablehook = _ignore
            threading.excepthook = _ignore
            self._repeater.start()
        raise KeyboardInterrupt

    def _repeat(self) -> None:
        """Interrupt again until the command has ended, in case the exception was swallowed."""
        deadline = time.monotonic() + _CLEAN_UP_SECONDS
        while not self._is_over:
            time.sleep(_REPEAT_SECONDS)
            if time.monotonic() > deadline:
                _exit_at_once()
            _thread.interrupt_main()


def _is_cleaning_up() -> bool:
    """Whether the code that is running handles an earlier interrupt, and so must be left to end."""
    error = sys.exception()
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


def _is_importing(frame: FrameType | None) -> bool:
    while frame is not None and frame.f_code.co_filename != "<frozen importlib._bootstrap>":
        frame = frame.f_back
    return frame is not None


def _exit_at_once(*_: object) -> NoReturn:
    """End without cleaning up. Runs survive that, as they survive `kill -9`."""
    try:
        os.write(2, f"{_MESSAGE}\n".encode())  # the interrupted code may be inside `print`
    finally:
        os._exit(INTERRUPTED)


def _ignore(_: object) -> None:
    """Errors in destructors and in other threads are only echoes of the interrupt."""
