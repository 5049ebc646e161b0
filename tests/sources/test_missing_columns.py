"""A column that a file lacks is reported as that, with the file."""

import pytest

import dask_crossed as dc

FORMULA = "value ~ region + (1 | row) + (1 | col)"
WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path),
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_column_that_was_added_later(small, kind, tmp_path):
    WRITERS[kind](small, tmp_path / f"day1.{kind}")
    WRITERS[kind](small.assign(region="north"), tmp_path / f"day2.{kind}")
    message = rf"no column 'region'.* in \S*day1\.{kind}\."
    with pytest.raises(dc.CrossedError, match=f"{message}.*only some files"):
        dc.lmer(FORMULA, tmp_path)
    with pytest.raises(dc.CrossedError, match=message):
        dc.fit(dc.read(tmp_path, filters=[("region", "==", "north")]))


@pytest.mark.parametrize("title", ["", "Ratings of the spring survey\n\n"])
@pytest.mark.parametrize(("sep", "decimal"), [(",", "."), (";", ","), ("\t", "."), (" ", ".")])
@pytest.mark.parametrize("label", ["", " of the north side"])
def test_a_column_that_a_text_file_lacks(small, title, sep, decimal, label, tmp_path):
    text = small.assign(col=small["col"] + label).to_csv(sep=sep, decimal=decimal, index=False)
    (tmp_path / "a.csv").write_text(title + text)
    with pytest.raises(dc.CrossedError, match=r"no column 'region'.* are 'row', 'col', 'value'\.$"):
        dc.lmer(FORMULA, tmp_path / "a.csv")


def test_an_unknown_separator_is_still_blamed(small, tmp_path):
    small.to_csv(tmp_path / "a.csv", sep="#", index=False)
    with pytest.raises(dc.CrossedError, match="separator with sep="):
        dc.fit(tmp_path / "a.csv", "row", "col", "value")
