"""The manual: its snippets run, its links lead somewhere, and it names every key."""

import re
import shlex
from pathlib import Path

import pytest
from helpers import ROOT

import tcell_fem
from tcell_fem import Study

PAGES = {str(path.relative_to(ROOT)): path for path in [ROOT / "README.md", *sorted(ROOT.glob("[dem]*/*.md"))]}
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize("page", [name for name, path in PAGES.items() if BLOCK.search(path.read_text("utf-8"))])
def test_snippets_run_in_order(page, cli, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    Path("study.toml").unlink()
    namespace = {}
    for language, code in BLOCK.findall(PAGES[page].read_text("utf-8")):
        if language == "python":
            exec(code, namespace)
        elif language == "toml":
            Path(code.splitlines()[0].removeprefix("# ")).write_text(code, "utf-8")
        else:
            for program, *arguments in map(shlex.split, code.splitlines()):
                done = cli(*arguments)
                assert (program, done.code) == ("tcell-fem", 0), done.err


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_pages_and_headings(page):
    for target, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\((.+?)\)", PAGES[page].read_text("utf-8"))
    ):
        path = PAGES[page].parent / target
        assert path.exists()
        if anchor:
            assert anchor in [
                re.sub(r"[^\w-]", "", h.lower().replace(" ", "-"))
                for h in re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            ]


def test_every_key_and_public_name_is_in_the_manual():
    tables = [getattr(tcell_fem, name.capitalize()) for name in Study.model_fields if name != "arms"]
    keys = {key for table in [*tables, tcell_fem.Arm] for key in table.model_fields}
    for page, names in (("docs/study.md", keys), ("docs/python.md", {*tcell_fem.__all__, *tcell_fem.plot.__all__})):
        assert names - set(re.findall(r"\w+", PAGES[page].read_text("utf-8"))) <= {"__version__"}


@pytest.mark.slow
def test_the_readmes_first_command_prints_what_it_says(cli):
    readme = PAGES["README.md"].read_text("utf-8")
    _, study, *options = shlex.split(re.search(r"bin/tcell-fem (run .*)", readme)[1])
    cognate = cli("run", ROOT / study, *options, "--json").json["outcomes"]["cognate"]
    assert f"P\\* = {cognate['probability']:.4f} and τ\\* = {cognate['mean_time'] / 20:.1f} h" in readme


def test_the_citation_has_the_packages_version():
    assert f"version: {tcell_fem.__version__}" in (ROOT / "CITATION.cff").read_text("utf-8").splitlines()
