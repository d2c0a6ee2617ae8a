"""Where a sweep runs: here, in local processes (`--jobs`), or on a Dask cluster (`--scheduler`)."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

from tcell_fem.errors import InputError, SolverError


@contextmanager
def executor(jobs: int, scheduler: str | None) -> Iterator[Executor | None]:
    if scheduler and jobs > 1:
        raise InputError("give --jobs or --scheduler, not both")
    if scheduler:
        with _client(scheduler) as client:
            yield client.get_executor(pure=False)
    elif jobs > 1:
        with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_worker) as pool:
            try:
                yield pool
            except BaseException:  # do not wait for batches whose rows nobody will save
                threading.excepthook = lambda _: None  # the pool's own thread complains of the cancelled ones
                for worker in multiprocessing.active_children():
                    worker.terminate()
                raise
    else:
        yield None


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask: in a clone of the project, run pip install ".[dask]"') from None
    try:
        return Client(address, timeout=15, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler {address!r} is not an address such as tcp://127.0.0.1:8786 ({error})") from None
    except OSError as error:
        raise SolverError(f"no Dask scheduler answers at {address} ({error}); check that it is running") from None


def _start_worker() -> None:
    """One thread to a process; Ctrl-C is the parent's business; and no worker outlives the parent."""
    os.environ["TCELL_FEM_THREADS"] = "1"
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if parent := multiprocessing.parent_process():
        threading.Thread(target=lambda: (parent.join(), os._exit(1)), daemon=True).start()  # type: ignore[func-returns-value]
