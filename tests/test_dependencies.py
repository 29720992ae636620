"""What the package imports is declared, and what is private to another library has one home."""

import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

from tests.test_layers import PACKAGE, imported_modules

# These come with an extra under another name, or are used only if the user already has them.
INDIRECT = {"cuml", "cupy", "cupyx", "distributed", "ml_dtypes"}


def foreign_imports():
    return {
        (path.relative_to(PACKAGE).as_posix(), name)
        for path in PACKAGE.rglob("*.py")
        for name in imported_modules(path)
        if name.partition(".")[0] not in {*sys.stdlib_module_names, "gpucluster"}
    }


def canonical(requirement):
    return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")


def test_every_import_is_declared():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = set(map(canonical, [*project["dependencies"], *extras["dask"], *extras["plot"]]))
    owners = packages_distributions()
    modules = {name.partition(".")[0] for _, name in foreign_imports()} - INDIRECT
    assert {m for m in modules if not declared & set(map(canonical, owners.get(m, [m])))} == set()


def test_private_imports_stay_in_one_place():
    homes = {(name.partition(".")[0], path) for path, name in foreign_imports() if "._" in name}
    assert homes == {
        ("sklearn", "estimators/bases/parameters.py"),
        ("dask", "data/dask/pairing.py"),
    }
