"""Records that were written twice are warned of, and honest repeats are not."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from support import parts, split, write

import dask_crossed as dc
from dask_crossed.engine.runner import Runner
from dask_crossed.formula.terms import Formula
from dask_crossed.levels.copies import Copies
from dask_crossed.levels.index import joint_words
from dask_crossed.records.inputs import Inputs
from dask_crossed.records.survey import survey
from dask_crossed.sources.opening import open_source

FORMULA = "value ~ (1 | row) + (1 | col)"
RESPONSES = {
    "exact": lambda y: y,
    "rounded": lambda y: y.round(1),
    "stars": lambda y: (3 + y).round().clip(1, 5),
    "clicks": lambda y: 1.0 * (y > 1),
    "rare clicks": lambda y: 1.0 * (y > np.quantile(y, 0.99)),
    "spend": lambda y: np.where(y > 1, y, 0),
    "counts": lambda y: np.floor(np.exp(y)),
}


def log(n_rows, n_cols, n, response="exact", seed=0, is_panel=False):
    """Records of cells that are drawn with replacement, or else taken in turn."""
    rng = np.random.default_rng(seed)
    cells = np.arange(n) % (n_rows * n_cols) if is_panel else rng.integers(n_rows * n_cols, size=n)
    rows, cols = np.divmod(cells, n_cols)
    y = rng.normal(size=n_rows)[rows] + rng.normal(size=n_cols)[cols] + rng.normal(size=n)
    return pd.DataFrame({"row": rows, "col": cols, "value": RESPONSES[response](y)})


def signs(*files):
    """What is said of these frames, each a file that a task of its own has read."""
    seen = [Copies() for _ in files]
    for i, (copies, frame) in enumerate(zip(seen, files, strict=True)):
        cells = joint_words([frame["row"].to_numpy(), frame["col"].to_numpy()])
        copies.add(cells, frame["value"].to_numpy().view(np.int64), ((f"day{i}", len(frame)),))
    return "".join(Copies.merge(seen).warnings(["row", "col", "value"]))


def said(estimator, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator(*args, **options)
    return "".join(str(each.message) for each in caught if "copies" in str(each.message))


ESTIMATORS = {
    "fit": dc.fit,
    "one pass": lambda data: dc.fit(data, passes=1, strategy="shuffle"),
    "means": lambda data: dc.fit(data, repeats="mean"),
    "lmer": lambda data: dc.lmer(FORMULA, data),
    "glmer": lambda data: dc.glmer(FORMULA, data, family="poisson"),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_names_a_copy_in_another_order_and_compression(name, tmp_path):
    days = split(log(60, 40, 900, "stars"), 3)
    assert not said(ESTIMATORS[name], write(tmp_path, days))
    days[1][::-1].to_parquet(tmp_path / "retry.parquet", compression="gzip", row_group_size=70)
    assert re.search(
        r"part\.1\.parquet and \S*retry\.parquet hold the same 300 records",
        said(ESTIMATORS[name], tmp_path),
    )


@pytest.mark.parametrize("kind", ["csv", "jsonl", "feather", "delta"])
def test_copies_among_small_files_with_gaps(kind, tmp_path):
    records = log(60, 40, 900)
    days = split(records.assign(value=records["value"].mask(records.index % 10 == 0)), 30)
    for i, day in enumerate([*days, days[7][::-1], days[9]]):
        path = tmp_path / f"{i}.{kind}{'.gz' * (i == 30 and kind != 'feather')}"
        if kind == "delta":
            pytest.importorskip("deltalake").write_deltalake(
                tmp_path, day.reset_index(drop=True), mode="append"
            )
        elif kind == "jsonl":
            day.to_json(path, orient="records", lines=True)
        else:
            getattr(day.reset_index(drop=True), f"to_{kind}")(path)
    message = said(dc.fit, tmp_path)
    assert "hold the same 27 records (2 files in all repeat another)" in message
    assert kind == "delta" or re.search(rf"/30\.{kind}\S* and \S*/7\.{kind} hold", message)


@pytest.mark.parametrize("name", ["fit", "lmer"])
def test_copies_in_a_frame(name):
    once = log(300, 200, 2000).drop_duplicates(["row", "col"])
    assert "comes twice" in said(ESTIMATORS[name], pd.concat([once, once]))
    assert "About 20% of" in said(ESTIMATORS[name], parts([once, once[::5]]))
    assert not said(ESTIMATORS[name], pd.concat([once, once[:3]]))
    assert not said(ESTIMATORS["means"], pd.concat([once, once]))


def test_covariates_of_a_cell_do_not_make_copies_of_its_clicks():
    records = log(40, 30, 3000, "clicks").assign(age=lambda frame: np.sin(frame["row"]))
    assert not said(dc.lmer, f"{FORMULA} + age", records)


@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.parametrize("shape", [(8, 5), (100, 100), (400, 250), (5000, 2000)])
def test_repeats_by_chance_are_no_copies(response, shape):
    days = split(log(*shape, 20_000, response), 4)
    assert not signs(*days)
    assert "day1 and day4 hold the same 5,000 records" in signs(*days, days[1][::-1])
    assert "comes 3 times" in signs(*days * 3)


@pytest.mark.parametrize("response", ["stars", "clicks", "rare clicks"])
@pytest.mark.parametrize(("shape", "n_days"), [((100, 50), 2), ((8, 5), 150), ((1, 1), 150)])
def test_the_days_of_a_panel_are_no_copies(response, shape, n_days):
    records = log(*shape, shape[0] * shape[1] * n_days, response, is_panel=True)
    assert not signs(*split(records, n_days))


@pytest.mark.parametrize("response", ["exact", "stars", "clicks"])
def test_a_copy_among_the_days_of_a_panel(response):
    days = split(log(20, 10, 2000, response, is_panel=True), 10)
    assert "day10 and day3 hold the same 200 records" in signs(*days, days[3])


@pytest.mark.parametrize("response", ["exact", "stars", "spend"])
def test_the_share_of_copies_is_that_in_the_data(response):
    once = log(5000, 2000, 50_000, response)
    share = re.match(r"About (\d+)%", signs(once, once[:15_000]))[1]
    assert int(share) == pytest.approx(30, abs=3)  # four standard errors of the sample


def test_a_files_fingerprint_ignores_order_and_neighbours(tmp_path):
    def fingerprints(name, frames, **options):
        inputs = Inputs(Formula.parse(FORMULA), None)
        source = open_source(write(tmp_path / name, frames, **options), inputs.wanted)
        return list(survey(source.records("drop"), Runner.on(None), inputs).files.values())

    one, other = split(log(60, 40, 900), 2)
    changed = one.assign(value=np.roll(one["value"], 1))
    (alone,) = fingerprints("a", [one], row_group_size=50)
    later = fingerprints("b", [other, one[::-1], changed])
    assert (alone.n, later.count(alone), len(set(later))) == (450, 1, 3)
