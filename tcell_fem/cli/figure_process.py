"""A second process that draws some of a run's figures. Drawing is most of a short run, and threads cannot share it."""

import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tcell_fem.threads import thread_count

Figures = dict[str, bytes]


@contextmanager
def figure_process(wanted: bool) -> Iterator[Callable[[Path], Callable[[], Figures]] | None]:
    """Start the process now, so that its imports overlap ours. Give it a result folder; call again for the figures.

    It writes nothing, and if it fails it simply delivers none.
    """
    if not wanted or thread_count() < 2:
        yield None
        return
    command = [sys.executable, "-P", "-m", __name__]
    process = subprocess.Popen(command, 0, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)

    def collect() -> Figures:
        output = process.communicate()[0]
        return {} if process.returncode else pickle.loads(output)

    def begin(folder: Path) -> Callable[[], Figures]:
        assert process.stdin is not None
        with suppress(OSError):
            process.stdin.write(pickle.dumps(folder))
        return collect

    with process:
        try:
            yield begin
        finally:
            process.kill()


if __name__ == "__main__":
    import gc

    gc.set_threshold(100_000)
    from tcell_fem.io.result_folder import load_result
    from tcell_fem.plot.report import further_pictures

    sys.stdout.buffer.write(pickle.dumps(further_pictures(load_result(pickle.load(sys.stdin.buffer)))))
    gc.freeze()
