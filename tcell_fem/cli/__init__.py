"""The `tcell-fem` command. Numerical packages are imported by the commands that use them, so `--help` is quick."""

import signal
import sys

from tcell_fem.cli.commands import app


def main() -> None:
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that half-written folders are removed
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # not every terminal has ± or τ
    app(prog_name="tcell-fem")
