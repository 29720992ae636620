"""Print the lowest version of each library that pyproject.toml allows, as requirements for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["dask"], *extras["plot"], *extras["test"]]:
    if not requirement.startswith(project["name"]):
        print(requirement.replace(">=", "=="))
