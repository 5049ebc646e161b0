"""Print the requirements of the tests, each dependency in the oldest series that we support."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
oldest = [*project["dependencies"], *extras["plot"]]
for line in dict.fromkeys([*oldest, *extras["test"]]):
    name, version = line.split(">=")
    if line in oldest or name in ("deltalake", "duckdb", "polars"):
        print(f"{name}=={version}{'.0' * ('.' not in version)}.*")
    elif name not in ("moto[server]", "s3fs"):  # no release of these two suits the oldest fsspec
        print(line)
