"""The manual's examples run, its links lead somewhere, and it covers the public names."""

import re
import runpy
import shutil
from pathlib import Path

import pytest

import gpucluster
from tests.catalogue import NAMES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow_for("plots.md", "methods.md", "auto-cluster.md")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {"__name__": __name__}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("segments", "species: Gentoo"),
        ("topics", "random variable"),
        ("large_file", "10 groups"),
        ("customers", "contract: monthly"),
    ],
)
def test_scripts_run(script, expected, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [script])
    runpy.run_path(str(ROOT / "examples" / f"{script}.py"), run_name="__main__")
    assert expected in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", NAMES)
def test_every_parameter_is_documented(name):
    estimator = getattr(gpucluster, name)
    entry, *_ = re.findall(rf"^\| \[?`{name}`.*", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    for parameter in estimator().get_params().keys() - {"backend", "random_state", "verbose"}:
        assert re.search(rf"^\s*(\w+, )*{parameter}(, \w+)* :", estimator.__doc__, re.MULTILINE)
        assert f"`{parameter}" in entry
