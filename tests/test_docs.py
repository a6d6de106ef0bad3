"""The manual's code and the examples run."""

import inspect
import re
import runpy
from pathlib import Path

import pytest

import torchfit

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda p: p.name)
def test_page(page):
    namespace = {"__name__": "__main__"}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.S)
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda p: p.name)
def test_example(path, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [str(path)])
    runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out


def test_the_reference_names_all_that_is_public():
    names = [*torchfit.__all__, *torchfit.models.__all__, *torchfit.distributed.__all__]
    names += [*inspect.signature(torchfit.fit).parameters]
    names += [name for kind in (torchfit.Result, torchfit.Posterior) for name in vars(kind)]
    words = set(
        re.findall(r"\w+", " ".join(re.findall("`(.*?)`", (ROOT / "docs/api.md").read_text())))
    )
    assert {name for name in names if not name.startswith("_")} <= words


def test_the_readme_shows_its_real_output(capsys):
    text = (ROOT / "README.md").read_text()
    exec(blocks(ROOT / "README.md")[0], {})
    shown = re.search(r"^```text\n(.*?)^```", text, re.M | re.S)[1]

    def steady(report):
        """Without what depends on rounding, or on the fits that came before."""
        return [line for line in report.splitlines()[1:] if not line.startswith("Evaluator")]

    assert steady(capsys.readouterr().out) == steady(shown)
