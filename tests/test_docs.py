"""The examples run in their short form, and so does every Python block of the docs."""

import inspect
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import semirep_sm as srm

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.S | re.M)
PAGES = {
    str(path.relative_to(ROOT)).removeprefix("docs/"): path
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_examples(example, capsys):
    runpy.run_path(str(example))["main"](short=True)
    printed = capsys.readouterr().out
    assert re.search(r"\d\.\d\d", printed)
    assert not re.search(r"\bnan\b", printed, re.I)


@pytest.mark.parametrize("page", [name for name, text in TEXTS.items() if BLOCK.search(text)])
def test_code_blocks(page, capsys):
    exec("\n".join(BLOCK.findall(TEXTS[page])), {"__name__": "page"})
    assert not re.search(r"\bnan\b", capsys.readouterr().out, re.I)


def test_links_lead_somewhere():
    for name, text in TEXTS.items():
        for target in re.findall(r"\]\(([\w./]+)", text):
            assert (PAGES[name].parent / target).exists(), (name, target)


def test_the_reference_lists_every_public_name():
    classes = (
        srm.SemiparametricResults,
        srm.PopulationSummary,
        srm.SemiparametricModel,
        srm.Likelihood,
    )
    ours = [base for kind in classes for base in kind.__mro__ if "semirep_sm" in base.__module__]
    members = {
        name: member for base in ours for name, member in vars(base).items() if name[0] != "_"
    }
    for name in [*srm.__all__, *srm.functionals.__all__, *srm.datasets.__all__, *members]:
        assert re.search(rf"\b{name}\b", TEXTS["reference.md"]), name
    assert all(inspect.getdoc(member) for member in members.values())
