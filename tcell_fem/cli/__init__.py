"""The `tcell-fem` command. Numerical packages are imported by the commands that use them, so `--help` is quick."""

import atexit
import gc
import signal
import sys

from tcell_fem.cli.commands import app


def main() -> None:
    for name in ("SIGTERM", "SIGHUP"):  # exit in good order, so that half-written folders are removed
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) is signal.SIG_DFL:
            signal.signal(getattr(signal, name), lambda number, _: sys.exit(128 + number))
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # not every terminal has ± or τ
    # Imports and figures make a great many objects that all stay alive; searching them takes a fifth of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    app(prog_name="tcell-fem")
