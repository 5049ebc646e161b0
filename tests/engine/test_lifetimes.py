"""Scratch folders and compiled kernels last as long as they should, and no longer."""

import copy
import gc
import os
import pickle
import shutil
import signal
import subprocess
import sys

import dask
import pytest
from numpy.testing import assert_allclose
from support import DATA, ROOT

import dask_crossed as dc

SHUFFLED = f"""
import os, signal, sys, dask_crossed as dc
model = dc.fit({str(DATA / "small.csv")!r}, strategy="shuffle")
"""


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_outlives_the_original(small, model, duplicate, tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        twin = duplicate(dc.fit(small, strategy="shuffle"))
    gc.collect()
    assert not list(tmp_path.iterdir())
    assert_allclose(twin.predict(small), model.predict(small))


def test_a_copy_that_would_not_fit_is_refused(small):
    model = dc.fit(small, strategy="shuffle")
    with (
        dask.config.set({"crossed.memory-per-thread": "1kB"}),
        pytest.raises(dc.CrossedError, match=r"too large to pickle or copy\. Use save"),
    ):
        pickle.dumps(model)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_leaves_the_tables():
    code = "if not os.fork(): sys.exit()\nos.wait()\nprint(len(model.rows.compute()))"
    assert python(SHUFFLED + code).stdout == "18\n"


def test_sigterm_leaves_no_scratch(tmp_path):
    code = "print(len(os.listdir(os.environ['TMPDIR'])) > 0, flush=True); signal.raise_signal(15)"
    result = python(SHUFFLED + code, env=os.environ | {"TMPDIR": str(tmp_path)})
    assert (result.stdout, result.returncode) == ("True\n", -signal.SIGTERM)
    assert not list(tmp_path.iterdir())


def test_a_change_in_another_file_reaches_a_cached_kernel(tmp_path):
    package = shutil.copytree(
        ROOT / "dask_crossed", tmp_path / "dask_crossed", ignore=lambda *_: ["__pycache__"]
    )
    code = """
import numpy as np
from dask_crossed.simulation.kernels import uniforms
print(uniforms(np.arange(1), 1)[0], sum(uniforms.stats.cache_hits.values()))
"""
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    (before, _), again = (python(code, cwd=tmp_path, env=env).stdout.split() for _ in range(2))
    assert again == [before, "1"]
    helper = package / "levels" / "kernels" / "hashing.py"
    helper.write_text(helper.read_text("utf-8").replace("uint64(27)", "uint64(26 )"), "utf-8")
    assert python(code, cwd=tmp_path, env=env).stdout.split()[0] != before
    assert len(list(package.rglob("*.nbi"))) == 1


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_a_full_disk_stops_only_what_needs_it(tmp_path):
    code = f"""
import resource, dask, numpy as np, pyarrow as pa, dask_crossed as dc
from dask_crossed.levels.kernels.hashing import destinations
resource.setrlimit(resource.RLIMIT_FSIZE, (100, -1))
print(destinations(np.arange(3), 1)[0])
dask.config.set({{"temporary-directory": {str(tmp_path)!r}}})
dc.fit(pa.table({{"row": [1, 2], "col": [1, 2], "value": [1, 2]}}).to_reader())
"""
    result = python(code, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
    assert result.stdout == "[0 1 2]\n"
    assert f"CrossedError: Cannot write temporary files in {tmp_path}" in result.stderr
    assert not list(tmp_path.glob("dask-crossed-*"))


def test_a_temporary_directory_that_cannot_be_made(small, tmp_path):
    (tmp_path / "file").touch()
    with (
        dask.config.set({"temporary-directory": str(tmp_path / "file" / "below")}),
        pytest.raises(dc.CrossedError, match=r"in .*below.*temporary-directory"),
    ):
        dc.fit(small, strategy="shuffle")


def test_local_work_never_touches_dasks_settings(small, monkeypatch):
    """They are the whole process's, so even a passing change would reach other threads."""
    monkeypatch.setattr(dask.config, "set", None)
    assert (
        len(dc.lmer("value ~ (1|row) + (1|col)", dc.read(DATA / "small.csv")).effects("row")) == 18
    )
    assert len(dc.fit(small, strategy="shuffle").rows) == 18
