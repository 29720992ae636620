"""Names are imported lazily, so editors and type checkers read them from a stub."""

import ast
from pathlib import Path

import gpucluster


def test_type_checkers_see_every_public_name_at_its_home():
    *body, listing = ast.parse(Path(gpucluster.__file__).with_suffix(".pyi").read_text()).body
    imports = (node for node in body if isinstance(node, ast.ImportFrom))
    seen = {name.name: node.module for node in imports for name in node.names}
    homes = {name: f"gpucluster.{home}" for name, home in gpucluster._HOMES.items()}
    assert seen == homes | {"plot": "gpucluster"}
    assert set(ast.literal_eval(listing.value)) == set(gpucluster.__all__)


def test_the_citation_names_this_version():
    citation = (Path(__file__).parents[1] / "CITATION.cff").read_text()
    assert f"version: {gpucluster.__version__}" in citation.splitlines()
