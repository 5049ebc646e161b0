"""Responses in words, ordered factors, and messages about many levels."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dask_crossed as dc


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    g, dose = rng.integers(0, 15, 600), rng.integers(0, 3, 600)
    z = rng.normal(size=15)[g] + dose**2 / 4 + rng.logistic(size=600)
    return pd.DataFrame({"g": g, "dose": dose, "z": z, "won": z > 1.5})


def intercept(response, data):
    return dc.glmer(f"{response} ~ (1 | g)", data).coefficients["Intercept"]


@pytest.fixture(scope="module")
def expected(frame):
    return intercept("won", frame)


def in_words(frame, failure, success):
    return frame.assign(y=np.where(frame["won"], success, failure))


@pytest.mark.parametrize(
    ("response", "kind"), [("y", str), ("y", "category"), ("factor(y)", str), ("ordered(y)", str)]
)
def test_a_chosen_success_is_named_with_both_ways_to_choose(frame, expected, response, kind):
    data = in_words(frame, "didn't click", "clicked").astype({"y": kind})
    with pytest.warns(dc.CrossedWarning, match='"didn\'t click" is taken for the success') as said:
        assert_allclose(intercept(response, data), -expected, rtol=1e-4)
    (warning,) = said
    kept, turned = re.findall(r"factor\(y, .*?\)\)", str(warning.message))
    assert_allclose([-intercept(kept, data), intercept(turned, data)], expected, rtol=1e-4)


@pytest.mark.parametrize("words", [("no", "Yes"), ("FALSE", "TRUE"), ("N", "Y"), ("0", "1")])
def test_a_plain_success_gets_no_warning(frame, expected, words):
    assert_allclose(intercept("y", in_words(frame, *words)), expected)


def test_sorted_categories_that_make_no_the_success_get_the_warning(frame):
    with pytest.warns(dc.CrossedWarning, match="'no' is taken for the success"):
        intercept("y", in_words(frame, "no", "Yes").astype({"y": "category"}))


def test_a_declared_success_gets_no_warning(frame, expected):
    data = in_words(frame, "lost", "won")
    assert_allclose(intercept("relevel(y, 'lost')", data), expected)
    assert_allclose(
        intercept("y", data.assign(y=pd.Categorical(data["y"], ordered=True))), expected
    )


@pytest.fixture(scope="module")
def with_gaps(frame):
    data = in_words(frame, "no", "yes")
    return data.assign(y=data["y"].mask(data.index % 4 == 0, "NA"))


def test_the_remedy_for_na_in_a_response_drops_those_records(with_gaps, tmp_path):
    with_gaps.to_csv(path := tmp_path / "answers.csv", index=False)
    with pytest.raises(dc.CrossedError, match=r"'NA' counts as a level.*na_labels=") as refusal:
        intercept("y", path)
    assert "==" not in str(refusal.value)
    with pytest.warns(dc.CrossedWarning, match="150"):
        found = intercept("y", dc.read(path, na_labels=["NA"]))
    assert_allclose(found, intercept("won", with_gaps[with_gaps["y"] != "NA"]), rtol=1e-6)


@pytest.mark.parametrize("test", ["y == 'yes'", "y != 'yes'", "y %in% c('yes')"])
@pytest.mark.parametrize("formula", ["I({}) ~ (1 | g)", "z ~ I({}) + (1 | g)"])
def test_a_test_of_text_warns_of_na_unless_it_names_it(with_gaps, formula, test):
    fit = dc.lmer if formula.startswith("z") else dc.glmer
    with pytest.warns(dc.CrossedWarning, match="'NA' counts as an answer other than 'yes'"):
        fit(formula.format(test), with_gaps)
    assert fit(formula.format(f"{test} & y != 'NA'"), with_gaps).design.n == 600


@pytest.mark.parametrize("response", ["y", "ordered(y, c('no', 'yes'))"])
def test_na_is_not_offered_as_an_ordinal_category(with_gaps, response):
    with pytest.raises(dc.CrossedError, match="'NA' counts as a level") as refusal:
        dc.glmer(f"{response} ~ (1 | g)", with_gaps, "ordinal")
    assert not re.search("List 'NA'|Add it", str(refusal.value))


def test_an_ordered_response(frame):
    rank = np.digitize(frame["z"], [0, 2])
    data = frame.assign(rank=rank, y=np.take(["low", "mid", "high"], rank))

    def thresholds(response):
        return dc.glmer(f"{response} ~ (1 | g)", data, "ordinal").thresholds.to_numpy()

    levels, plain = "levels = c('low', 'mid', 'high')", thresholds("rank")
    for response in (
        "ordered(rank)",
        f"ordered(y, {levels})",
        f"factor(y, {levels}, ordered=TRUE)",
    ):
        assert_allclose(thresholds(response), plain)
    with pytest.raises(dc.CrossedError, match="sorted order is seldom the right one"):
        thresholds("ordered(y)")


@pytest.mark.parametrize(
    "term", ["ordered(dose)", "as.ordered(dose)", "factor(dose, ordered=TRUE)"]
)
def test_an_ordered_covariate_has_polynomial_contrasts(frame, term, tmp_path):
    dose = frame["dose"]
    by_hand = frame.assign(linear=(dose - 1) / 2**0.5, square=(3 * (dose - 1) ** 2 - 2) / 6**0.5)
    plain = dc.lmer("z ~ linear + square + (1 | g)", by_hand)
    dc.lmer(f"z ~ {term} + (1 | ordered(g))", frame).save(tmp_path)
    model = dc.load(tmp_path)
    assert_allclose(model.coefficients, plain.coefficients, rtol=1e-6)
    assert_allclose(model.predict(frame), plain.predict(by_hand), atol=1e-6)


def test_no_error_lists_all_of_many_levels(frame):
    data = frame.assign(f=[f"level{i % 40:02}" for i in range(600)])
    model = dc.lmer("z ~ f + (1 | g)", data)
    for mistake in (
        lambda: dc.lmer("z ~ relevel(f, 'top') + (1 | g)", data),
        lambda: dc.lmer("z ~ dummy(f, 'top') + (1 | g)", data),
        lambda: dc.glmer("f ~ (1 | g)", data, "ordinal"),
        lambda: model.predict(data.assign(f="top")),
        lambda: model.test("top = 0"),
        lambda: model.test({"top": 1}),
    ):
        with pytest.raises(dc.CrossedError, match="and 28 more"):
            mistake()
    with pytest.raises(dc.CrossedError, match="repeat each other") as refusal:
        model.test(np.ones((40, 40)))
    assert len(str(refusal.value)) < 400
