"""The examples in the package's docstrings. Each starts with only `dc`, in an empty folder."""

import ast
import doctest

import pytest
from support import ROOT

import dask_crossed as dc


def documented(node, name):
    """The name and the docstring of a module, class or function, and of all those within it."""
    yield name, ast.get_docstring(node) or ""
    for child in node.body:
        if isinstance(child, ast.ClassDef | ast.FunctionDef):
            yield from documented(child, f"{name}:{child.name}")


EXAMPLES = {
    name: text
    for path in sorted((ROOT / "dask_crossed").rglob("*.py"))
    for name, text in documented(
        ast.parse(path.read_text(encoding="utf-8")), path.relative_to(ROOT).as_posix()
    )
    if ">>>" in text
}


def test_the_examples_are_found():
    names = {name.partition(":")[2] for name in EXAMPLES}
    assert {"fit", "read", "simulate", "load", "CrossedFit:predict", "Effects:predict"} <= names


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(EXAMPLES[name], {"dc": dc}, name, None, None)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    report = []
    assert not runner.run(example, out=report.append).failed, "".join(report)
