"""What users keep with a model, and the shares' intervals among its plain values."""

import datetime
import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from support import DATA

import dask_crossed as dc

KINDS = ["1/shuffle", "1/effects", "2/sharded", "3/ordinal", "4/fixed", "4/decomposition"]
MINE = {"day": "2026-12-21", "runs": [1, 2.5, None], "by": {"name": "Zoë", "is_final": True}}


@pytest.mark.parametrize("kind", KINDS)
def test_metadata_survives_saving_and_pickling(kind, tmp_path):
    model = dc.load(DATA / f"format-{kind}")
    model.save(tmp_path / "first", metadata=MINE)
    assert model.metadata == {}
    pickle.loads(pickle.dumps(dc.load(tmp_path / "first"))).save(tmp_path / "second")
    assert dc.load(tmp_path / "second").metadata == MINE


def test_metadata_alone_may_change_in_a_models_own_folder(tmp_path):
    folder = shutil.copytree(DATA / "format-2" / "sharded", tmp_path / "model")
    model = dc.load(folder)
    model.metadata["n"] = np.int64(3)
    model.save(folder)
    assert dc.load(folder).metadata == {"n": 3}
    model.save(folder, metadata={})
    assert dc.load(folder).metadata == {}
    assert len(model.ranking(next(iter(model.design.n_levels)), 2)) == 2


@pytest.mark.parametrize("wrong", [[1], {"a": datetime.date.min}, {"a": np.nan}, {"a": [{1: 2}]}])
def test_what_json_cannot_hold_is_refused_before_anything_is_written(model, wrong, tmp_path):
    with pytest.raises(dc.CrossedError, match="metadata must be"):
        model.save(tmp_path / "model", metadata=wrong)
    assert not (tmp_path / "model").exists()


def test_an_older_programs_attribute_of_that_name_still_works(model, tmp_path):
    model.metadata = datetime.date.min
    assert pickle.loads(pickle.dumps(model)).metadata == datetime.date.min
    with pytest.warns(dc.CrossedWarning, match="without its metadata"):
        model.save(tmp_path)
    assert dc.load(tmp_path).metadata == {}


@pytest.mark.parametrize("kind", ["1/broadcast", "2/whole", "3/ordinal", "4/decomposition"])
def test_to_dict_has_the_shares_intervals(kind):
    model = dc.load(DATA / f"format-{kind}")
    found = pd.DataFrame(json.loads(json.dumps(model.to_dict()))["share_intervals"]).T
    pd.testing.assert_frame_equal(found, model.shares()[["lower", "upper"]])
