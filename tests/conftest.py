"""Fixtures that many tests share."""

import json
import os
from typing import NamedTuple

import pytest
from typer.testing import CliRunner

from tcell_fem.cli.commands import app


def pytest_configure(config):
    """Each of xdist's workers has a core, so more threads of BLAS would only spin on those of the others."""
    if config.getoption("numprocesses", None):
        os.environ.setdefault("OMP_NUM_THREADS", "1")


class Finished(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} is not strict JSON"))


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TCELL_FEM_CACHE", str(tmp_path / "cache"))


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs the command line in an empty folder that holds `study.toml`, from `init`, and `radial.toml`."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        return Finished(done.exit_code, done.stdout, done.stderr)

    run("init")
    text = (tmp_path / "study.toml").read_text(encoding="utf-8")
    (tmp_path / "radial.toml").write_text(text.replace('shape = "ball"', 'shape = "radial"'), encoding="utf-8")
    return run
