"""Seeded fuzzing, in a process with caps on memory and time: every input gives a result or a clear refusal.

For a longer search, give a test file, a seed, how many times the usual rounds, and any of that file's `TARGETS`:

    python tests/fuzzing.py tests/readers/test_fuzzed_meshes.py 7 50 text_meshes
"""

import os
import random
import re
import runpy
import signal
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from contextlib import chdir, contextmanager
from pathlib import Path

import pytest

import tcell_fem

TOKENS = [
    *"xyzr()()+-*/^%<>,.&|~[]'",
    "**",
    "9",
    "0",
    "1e308",
    "where(",
    "exp(",
    "max(",
    " and ",
    " if ",
    "lambda",
    "__",
    "é",
    "\0",
    " ",
]
NASTY = [
    *("9**9**9", "max(" + "x+1," * 2000 + "x)"),
    *( "(" * 5000 + "x" + ")" * 5000, "-" * 9000 + "x", "x" + "+x" * 4000, "9" * 5000, "x<" * 3000 + "x"),
    *("0<(" * 40 + "x" + ")<1" * 40, "1 m^9^9^9", "1 " + "m/" * 40 + "m", "1e999 mm", "1/0", "1 / (0 h)", "[" * 5000),
    *("nan", "inf", "-inf", "1e-9", "1e-300", "1e30", "1e-30", "0", "-0.0", "-1", "true"),
    *('""', "[]", "{}", "[[1]]", "1979-05-27"),
    *("[1, 2, 3]", "[1e30, 0, 0]", "{regions = 1}", "{regions = {}}", "{cells = 1}", '{mesh_data = "a"}'),
    *("uniform", "1 day", "2 um"),
]  # fmt: skip
NUMBERS = [b"0", b"1", b"2", b"3", b"7", b"-1", b"0.5", b"nan", b"1e300", b"9" * 12, b"9" * 30, b""]


class Fuzzer(random.Random):
    """The source of mutations, and the judge of what comes of each. Files go in the working directory."""

    def __init__(self, seed, effort):
        super().__init__(seed)
        self.effort, self.fates = effort, Counter()

    def rounds(self, count, items=(None,)):
        return list(items) * count * self.effort

    def mutated(self, data):
        data = bytearray(data)
        for _ in range(self.randint(1, 3)):
            start, word = self.randrange(len(data) + 1), self.choice(TOKENS + NASTY).encode()
            junk = self.choice([b"", self.randbytes(2), data[start : start + 30] * 2, word])
            data[start : start + self.choice([0, 1, 1, 8])] = junk
        return bytes(data)

    def overwritten(self, data):
        """In place, since a binary file's offsets must survive."""
        data = bytearray(data)
        for _ in range(self.randint(1, 3)):
            data[self.randrange(len(data))] = self.choice([0, 1, 127, 255, self.randrange(256), *b"09-"])
        return bytes(data)

    def edited(self, text):
        """With another number in the place of one; or a line lost, repeated or made the last; or else `mutated`."""
        lines, kind = text.splitlines(keepends=True), self.randrange(6)
        if kind < 3 and (numbers := list(re.finditer(rb"\d+", text))):
            number = self.choice(numbers)
            return text[: number.start()] + self.choice(NUMBERS) + text[number.end() :]
        if kind == 3:
            at = self.randrange(len(lines))
            return b"".join(lines[:at] + self.choice([lines[at + 1 :], [lines[at], *lines[at:]], []]))
        return self.mutated(text)

    @contextmanager
    def case(self, *shown):
        signal.alarm(60)  # a hang ends the process
        try:
            yield
        except (tcell_fem.InputError, tcell_fem.SolverError) as error:
            assert 10 < len(str(error)) < 2000, repr(shown)[:300]
            self.fates["refused"] += 1
        except BaseException as error:
            error.add_note(repr(shown)[:300])
            raise
        else:
            self.fates["accepted"] += 1


def assert_results_or_refusals(file, targets):
    """All in one process, since starting it takes as long as most of them do."""
    if sys.platform != "linux":
        pytest.skip("needs Linux's limits on memory")
    done = subprocess.run([sys.executable, __file__, file, "0", "1"], capture_output=True, text=True, timeout=600)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout + done.stderr
    rarer = {name: min(map(int, counts)) for name, *counts in map(str.split, done.stdout.splitlines())}
    # Both fates occur, so the inputs reach past the first check.
    assert [name for name, count in rarer.items() if count > 20] == [target.__name__ for target in targets]


def main(file, seed, effort, *names):
    import resource

    sys.path.insert(0, str(Path(file).resolve().parent))
    targets = runpy.run_path(file)["TARGETS"]
    resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**30,) * 2)
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", tcell_fem.StudyWarning)
    for target in (each for each in targets if not names or each.__name__ in names):
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            os.environ["TCELL_FEM_CACHE"] = scratch
            target(fuzz := Fuzzer(int(seed), int(effort)))
        print(target.__name__, fuzz.fates["accepted"], fuzz.fates["refused"], flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
