"""The `tcell-fem` command. Numerical packages are imported by the commands that use them, so `--help` is quick."""

import atexit
import gc
import signal
import sys

from tcell_fem.cli.commands import app


def main() -> None:
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that half-written folders are removed
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # not every terminal has ± or τ
    # Imports and figures make a great many objects that all stay alive; searching them takes a fifth of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    app(prog_name="tcell-fem")
