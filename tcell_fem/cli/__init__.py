"""The `tcell-fem` command. Numerical packages are imported by the commands that use them, so `--help` is quick."""

import _thread
import atexit
import gc
import signal
import sys
import time
from typing import Any

from tcell_fem.cli.commands import app


def main() -> None:
    _stop_in_good_order()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # not every terminal has ± or τ
    # Imports and figures make a great many objects that all stay alive; searching them takes a fifth of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    app(prog_name="tcell-fem")


def _stop_in_good_order() -> None:
    """Turn a request to stop into an exception, so that half-written folders are removed."""
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) is signal.SIG_DFL:
            signal.signal(getattr(signal, name), lambda number, _: sys.exit(128 + number))

    def ask_again(lost: Any) -> None:
        """Python drops an exception that is raised in a finaliser, and h5py runs many."""
        if isinstance(lost.exc_value, KeyboardInterrupt | SystemExit):
            number = getattr(lost.exc_value, "code", 128 + signal.SIGINT) - 128
            _thread.start_new_thread(_later, (number,))  # a Thread would wait here until it has started
        else:
            sys.__unraisablehook__(lost)

    sys.unraisablehook = ask_again


def _later(number: int) -> None:
    time.sleep(0.02)
    signal.raise_signal(number)
