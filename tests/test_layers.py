"""Imports point down the layers only, and never round in a circle."""

import ast
import subprocess
import sys
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import gpucluster

LAYERS = [
    "forking",
    "backend",
    "data",
    "solvers",
    "search",
    "consensus",
    "autocluster",
    "estimators",
    "persistence",
    "tables",
    "report",
    "plot",
    "cli",
]
PACKAGE = Path(gpucluster.__file__).parent


@cache
def imported_modules(path):
    return tuple(_imports(path))


def _imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def layer_of(module):
    """Return the layer of `gpucluster.<name>`; a public name counts as its home."""
    name = module.split(".")[1]
    return gpucluster._HOMES.get(name, name).split(".")[0]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_nothing_above_it(layer):
    paths = [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")]
    above = LAYERS[LAYERS.index(layer) + 1 :]
    upward = [
        f"{path.name} imports {module}"
        for path in paths
        for module in imported_modules(path)
        if module.startswith("gpucluster.") and layer_of(module) in above
    ]
    assert paths
    assert upward == []


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions count too."""
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {
        module: {
            name if name in paths else name.rpartition(".")[0] for name in imported_modules(path)
        }
        for module, path in paths.items()
    }
    assert set(TopologicalSorter(graph).static_order()) >= set(paths)  # a circle raises


def test_only_the_backend_layer_knows_of_its_compiled_forms():
    forms = "gpucluster.backend.simd", "gpucluster.backend.cuda"
    reaching = [
        f"{path.relative_to(PACKAGE)} imports {module}"
        for path in PACKAGE.rglob("*.py")
        for module in imported_modules(path)
        if module.startswith(forms) and not path.is_relative_to(PACKAGE / "backend")
    ]
    assert reaching == []


def test_tables_know_nothing_of_clustering():
    modules = {m for path in PACKAGE.glob("tables/*.py") for m in imported_modules(path)}
    layers = {layer_of(module) for module in modules if module.startswith("gpucluster.")}
    assert layers <= {"data", "persistence", "tables"}


def test_every_module_is_in_a_layer():
    names = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {name.removesuffix(".py") for name in names} == {*LAYERS, "__init__", "__main__"}


def test_importing_the_package_imports_nothing_heavy():
    code = "import gpucluster, sys; print({'llvmlite', 'sklearn', 'cupy', 'dask'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
