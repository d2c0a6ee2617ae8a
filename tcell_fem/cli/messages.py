"""What a command says on stderr: its progress, its warnings, and its errors with their exit codes."""

import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import typer

from tcell_fem.errors import InputError, SolverError, StudyWarning

BAD_INPUT, FAILURE, INTERRUPTED = 2, 1, 130


@contextmanager
def reporting(study_file: Path | None = None) -> Iterator[None]:
    """Warnings and errors go to stderr in plain words."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", StudyWarning)
            warnings.showwarning = lambda message, *_, **__: complain("warning", message)
            yield
    except InputError as error:
        complain("error", error if error.file or not study_file else error.within(study_file))
        raise typer.Exit(BAD_INPUT) from None
    except (SolverError, OSError, MemoryError) as error:
        complain("error", str(error) or "out of memory; lower solver.max_dofs")
        raise typer.Exit(FAILURE) from None
    except KeyboardInterrupt:
        complain("error", "interrupted")
        raise typer.Exit(INTERRUPTED) from None
    except ValueError as error:
        from numpy.linalg import LinAlgError  # only now, so that `--help` is quick

        if not isinstance(error, LinAlgError):
            raise
        remedy = "check for rates or lengths that are many powers of ten apart, or try another solver.rtol"
        complain("error", f"the model's equations cannot be solved for these values ({error}); {remedy}")
        raise typer.Exit(FAILURE) from None


def complain(kind: str, message: object) -> None:
    print(f"{kind}: {printable(str(message))}", file=sys.stderr)


def printable(text: str) -> str:
    """Names from users' files must not steer the terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in text)


@contextmanager
def progress_bar() -> Iterator[Callable[[float], None] | None]:
    """A bar on stderr, if that is a terminal. It shows what the library logs, and the fraction that it is given."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task, log = bar.add_task("Working", total=None), logging.getLogger("tcell_fem")

        class Caption(logging.Handler):
            def emit(self, record: logging.LogRecord) -> None:
                bar.update(task, description=printable(record.getMessage()))

        log.setLevel(logging.INFO)
        log.addHandler(handler := Caption())
        try:
            yield lambda fraction: bar.update(task, total=1.0, completed=min(fraction, 0.99))
        finally:
            log.removeHandler(handler)
