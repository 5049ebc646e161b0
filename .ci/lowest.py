"""Print pip constraints that hold each dependency to the oldest release series that we support."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
tables = [line for line in extras["test"] if line.startswith(("duckdb", "polars"))]
for line in [*project["dependencies"], *extras["delta"], *extras["plot"], *tables]:
    name, version = line.split(">=")
    print(f"{name}=={version}{'.0' * ('.' not in version)}.*")
