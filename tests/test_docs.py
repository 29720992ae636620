"""The manual's and the docstrings' examples run, and the manual covers the public names."""

import doctest
import inspect
import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
from matplotlib import pyplot

import gpucluster
from gpucluster import cli, data, plot, report
from tests.catalogue import NAMES

ROOT = Path(__file__).parents[1]
MANUAL = sorted(ROOT.glob("docs/**/*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]
PUBLIC = {
    name: getattr(module, name)
    for module, names in [
        (gpucluster, gpucluster.__all__),
        (plot, plot.__all__),
        (report, report.__all__),
        (data, ["TableView", "read_rows"]),
    ]
    for name in names
}
WITHOUT_EXAMPLE = {"load"}


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(page):
    """Return the arguments of each command that a page runs on the example data."""
    return re.findall(r"^gpucluster (.* examples/.*)", page.read_text(), re.MULTILINE)


@pytest.fixture
def in_a_clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("Agg")
    yield
    pyplot.close("all")


@pytest.mark.slow_for("README.md", "auto-cluster.md")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) or commands(page)], ids=lambda page: page.name
)
def test_a_page_runs(page, in_a_clone):
    namespace = {"__name__": __name__}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)
    for command in commands(page):
        assert cli.main(shlex.split(command, comments=True)) == 0


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - WITHOUT_EXAMPLE))
def test_a_docstring_has_an_example_that_holds(name, in_a_clone):
    text = inspect.cleandoc(PUBLIC[name].__doc__)
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("segments", "species: Gentoo"),
        ("topics", "random variable"),
        ("large_file", "10 groups"),
        ("customers", "contract: monthly"),
        ("new_method", "sum of squares fell"),
    ],
)
def test_scripts_run(script, expected, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [script])
    runpy.run_path(str(ROOT / "examples" / f"{script}.py"), run_name="__main__")
    assert expected in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    """The site holds only what is in docs/. Its own build checks the anchors."""
    home = ROOT / "docs" if page in MANUAL else ROOT
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    paths = [(page.parent / target).resolve() for target in targets]
    assert [p for p in paths if not (p.exists() and p.is_relative_to(home.resolve()))] == []


def test_the_reference_lists_every_public_name():
    text = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.md"))
    listed = re.findall(r"^::: gpucluster\.(\w+)$", text, re.MULTILINE)
    assert sorted(listed) == sorted([*gpucluster.__all__, "data", "plot", "report"])


@pytest.mark.parametrize("name", NAMES)
def test_every_parameter_is_documented(name):
    estimator = getattr(gpucluster, name)
    for parameter in estimator().get_params():
        assert re.search(rf"^\s*(\w+, )*{parameter}(, \w+)* :", estimator.__doc__, re.MULTILINE)
