"""The package as a whole: its dependencies, its layers and its public names."""

import ast
import collections
import graphlib
import os
import re
import shutil
import subprocess
import sys
import tomllib

import dask
import pytest
import yaml
from support import DATA, ROOT

import dask_crossed as dc

PACKAGE = ROOT / "dask_crossed"
# From the top down. A part imports only from parts on the floors below its own.
FLOORS = [
    {"__main__"},
    {"cli"},
    {"__init__"},
    {"loading"},
    {"moments", "mixed", "fixed"},
    {"questions", "segments"},
    {"records"},
    {"solvers"},
    {"scoring", "store", "simulation"},
    {"levels"},
    {"sources"},
    {"formula"},
    {"report"},
    {"engine"},
    {"intervals", "symmetric"},
    {"arrays", "errors", "choices"},
]
FLOOR = {part: -depth for depth, parts in enumerate(FLOORS) for part in parts}
# The same within the parts that have folders. Those not named are on the top floor.
INNER_FLOORS = {
    "mixed": [
        "estimating",
        "checks",
        "results",
        "updating",
        "uncertainty",
        "likelihood",
        "preparing",
    ],
    "fixed": ["results", "kernels"],
    "formula": ["columns", "times", "parsing"],
}
# What some parts must not import, though it is on a floor below.
BANS = {
    "mixed.results": r"likelihood\.(deviance|search|rounds|generalised)|\.solvers|\.closing",
    "mixed.uncertainty": r"\.formula\.",
    "mixed.likelihood": r"\.engine\.(graph|runner|resident)|\.sources\.",
    "solvers": r"\.engine\.(graph|runner|resident)|\.formula\.|\.sources\.|\.scoring\.",
    "records": r"\.sources\.inspecting",
}
WITHOUT_DASK = re.compile(
    r"\.(estimators|likelihood|solvers|kernels|formula|report|intervals|errors)\b"
)


def imports():
    for path in PACKAGE.rglob("*.py"):
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((name, prefix + alias.name) for alias in node.names)


def test_environment_yml_is_in_step_with_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    wanted = [*project["dependencies"], *project["optional-dependencies"]["plot"]]
    assert listed == [f"python{project['requires-python']}", *wanted, "pip", {"pip": ["-e ."]}]


def test_imports_flow_one_way():
    modules, needs = {name for name, _ in imports()}, {}
    for name, imported in imports():
        part, (package, target, *_) = name.split(".")[1], [*imported.split("."), "__init__"]
        if package == "dask_crossed" and target not in (part, "__version__"):
            assert FLOOR[target] < FLOOR[part], (name, imported)
        if WITHOUT_DASK.search(name):
            assert package not in ("dask", "distributed", "fsspec"), (name, imported)
        needs.setdefault(name, set()).update({imported, imported.rpartition(".")[0]} & modules)
    graphlib.TopologicalSorter(needs).prepare()  # raises on a cycle


@pytest.mark.parametrize("part", INNER_FLOORS)
def test_imports_flow_one_way_within_a_part(part):
    depths, prefix = {name: i for i, name in enumerate(INNER_FLOORS[part])}, f"dask_crossed.{part}."
    assert set(depths) == {path.parent.name for path in (PACKAGE / part).glob("*/__init__.py")}
    for pair in imports():
        if all(name.startswith(prefix) for name in pair):
            own, target = (depths.get(name.split(".")[2], -1) for name in pair)
            assert own <= target, pair


@pytest.mark.parametrize("part", BANS)
def test_what_a_part_knows_nothing_of(part):
    used = [target for name, target in imports() if name.startswith(f"dask_crossed.{part}.")]
    assert used
    assert [target for target in used if re.search(BANS[part], target)] == []


def test_no_two_public_classes_share_a_name():
    homes = collections.defaultdict(list)
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                homes[node.name].append(path.relative_to(PACKAGE).as_posix())
    assert "MixedFit" in homes
    assert {name: paths for name, paths in homes.items() if paths[1:]} == {}


def test_only_the_engine_uses_dasks_private_names():
    # formulaic's factors have a public `expr` too.
    private = re.compile(
        r"\._(meta|name|dataset_info)\b|(?<!\bf)(?<!factor)\.expr\b|from (dask|distributed)\S*\._"
    )
    users = {p.parent.name for p in PACKAGE.rglob("*.py") if private.search(p.read_text("utf-8"))}
    assert users == {"engine"}


def test_only_what_needs_a_private_name_fails_without_it():
    code = f"""
import dask.dataframe as dd, dask.dataframe.dask_expr._cumulative as private
del private.CumulativeAggregations
import dask_crossed as dc
frame = dd.read_csv({str(DATA / "small-repeats.csv")!r}).repartition(npartitions=2)
print(dc.fit(frame).design.n, len(dc.fit(frame).rows))
dc.fit(frame, strategy="shuffle").predict(frame)
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout == "152 18\n"
    assert f"does not work with Dask {dask.__version__}" in result.stderr.splitlines()[-1]


def test_a_moment_fit_does_not_load_what_only_formulas_need():
    code = "import sys, dask_crossed as dc; dc.fit; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "dask_crossed.moments.fitting" in loaded
    assert not {"formulaic", "scipy.interpolate"}.intersection(loaded)


def test_completion_shows_the_public_names_only():
    assert [name for name in dir(dc) if not name.startswith("_")] == sorted(dc.__all__)


def test_public_names_are_documented():
    api = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    public = {name: getattr(dc, name) for name in dc.__all__}
    for owner in (dc.CrossedFit, dc.MixedFit, dc.FixedFit, dc.Decomposition, dc.Effects):
        public |= {name: getattr(owner, name) for name in dir(owner) if not name.startswith("_")}
    listed = set(re.findall(r"`(?:dc\.)?(\w+)", api))
    assert [name for name, item in public.items() if not item.__doc__ or name not in listed] == []


def test_it_runs_where_numba_can_write_no_cache(tmp_path):
    """Files in the way stop even root from making the cache's folders."""
    copy = shutil.copytree(PACKAGE, tmp_path / PACKAGE.name, ignore=lambda *_: ["__pycache__"])
    for module in list(copy.rglob("__init__.py")):
        (module.parent / "__pycache__").touch()
    blocked = dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(copy / "__pycache__")
    )
    code = "import dask_crossed as dc; print(dc.__file__, len(dc.simulate(5, 5, 9).compute()))"
    output = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path, env=os.environ | blocked
    )
    assert output.decode().split() == [str(copy / "__init__.py"), "9"]
    assert not list(tmp_path.rglob("*.nbi"))
