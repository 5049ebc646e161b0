"""Formulas: their spellings, their state and their limits."""

import dask.dataframe as dd
import formulaic
import numpy as np
import pandas as pd
import pytest
from mixed_oracle import random_design
from numpy.testing import assert_allclose
from support import parts, split

import dask_crossed as dc
from dask_crossed.formula.columns.transforms import transform_of
from dask_crossed.formula.parsing.syntax import parse

RANDOM = " + (1|a)"
NS_FROM_R = [
    [0.0, 0.0, 0.0],
    [-0.145788712, 0.496307718, -0.297784631],
    [0.38849106, 0.34127235, 0.228569923],
    [-1.105263158, 0.513157895, 1.592105263],
]


@pytest.fixture(scope="module")
def frame():
    frame, rng = random_design(0, 240), np.random.default_rng(0)
    columns = {"f": rng.choice(["m", "B", "z"], 240), "flag": rng.random(240) < 0.5}
    return frame.assign(**columns, k=rng.choice([2, 10, 7], 240)).sort_values(["f", "x"])


def fit(fixed, data, **options):
    return dc.lmer(fixed + RANDOM, data, **options)


@pytest.mark.parametrize(
    "fixed",
    [
        "x * f + flag",
        "0 + f:x + u",
        "f / x - 1",
        "(x + u + f) ** 2 - x:u",
        "f:flag",
        "C(k) * flag + np.log(w) + I(x ** 2)",
        "C(f, contr.sum) + C(k, contr.helmert) + center(x):scale(u)",
        "C(f, contr.treatment('m')) + C(k, levels=[7, 10, 2])",
        "poly(x, 3) * flag",
        "bs(x, knots=[0, 1])",
    ],
)
def test_columns_are_formulaics_whatever_the_partitions(frame, fixed):
    """The records are sorted, so each partition lacks some levels and has a mean of its own."""
    expected = formulaic.model_matrix(fixed, frame.astype({"flag": "category"}), context={"np": np})
    plain = frame.assign(**{f"c{j}": column for j, (_, column) in enumerate(expected.items())})
    by_hand = fit("y ~ 0 + " + " + ".join(f"c{j}" for j in range(expected.shape[1])), plain)
    model = fit(f"y ~ {fixed}", parts(split(frame, 5)))
    assert sorted(model.coefficients.index) == sorted(expected.columns)
    assert_allclose(model.coefficients[expected.columns], by_hand.coefficients, rtol=1e-6)
    assert_allclose(model.predict(frame[:3]), by_hand.predict(plain[:3]), rtol=1e-7)


@pytest.mark.parametrize(
    ("in_r", "in_python"),
    [
        ("factor(k) + I(x^2) + log(w)", "C(k) + I(x**2) + np.log(w)"),
        ("relevel(factor(f), ref='z')", "C(f, Treatment(reference='z'))"),
        (
            "(x + u)^2 + ifelse(x > 0 & !flag, 1, -x)",
            "x * u + np.where((x > 0) & (flag == False), 1, -x)",
        ),
        ("I(f %in% c('m', 'z')) + I(k %% 2)", "I(f != 'B') + I(k % 2)"),
        ("-1 + poly(x, 2, raw=TRUE)", "0 + x + I(x * x)"),
        ("I(-x^2 / 2 * 3 - 1 - u)", "I(((0 - (x ** 2)) / 2) * 3 - (1 + u))"),
    ],
)
def test_both_spellings(frame, in_r, in_python):
    ours, theirs = (fit(f"y ~ {fixed}", frame).coefficients for fixed in (in_r, in_python))
    assert_allclose(np.sort(ours), np.sort(theirs), rtol=1e-8)


def test_natural_splines_are_rs():
    """From R's ns(c(1, 2.5, 7, 12), knots = c(3, 5), Boundary.knots = c(1, 9))."""
    call = parse("ns(x, knots=c(3, 5), Boundary.knots=c(1, 9))")
    found = transform_of(call)(np.array([1, 2.5, 7, 12]), [1.0, 9.0])
    assert_allclose(found, NS_FROM_R, atol=1e-7)


def test_a_transform_within_another(frame):
    squares = ((frame["x"] - frame["x"].mean()) / frame["x"].std()) ** 2
    by_hand = fit("y ~ s", frame.assign(s=squares - squares.mean()))
    model = fit("y ~ center(I(scale(x)^2))", parts(split(frame, 4)))
    assert_allclose(model.coefficients, by_hand.coefficients, rtol=1e-8)


def test_state_comes_from_complete_records_only(frame):
    stray = frame[:1].assign(x=1e6, f="only here", y=np.nan)
    with pytest.warns(dc.CrossedWarning, match="1 record with a missing entry was dropped"):
        model = fit("y ~ scale(x) + f", pd.concat([frame, stray]))
    assert_allclose(model.coefficients, fit("y ~ scale(x) + f", frame).coefficients, rtol=1e-9)


def test_awkward_names(frame):
    names = {"y": "yield", "x": "Sepal.Length", "u": "price (€)", "a": "class"}
    model = dc.lmer("yield ~ Sepal.Length + `price (€)` + (1|class)", frame.rename(columns=names))
    assert list(model.coefficients.index) == ["Intercept", "Sepal.Length", "price (€)"]
    assert_allclose(model.coefficients, fit("y ~ x + u", frame).coefficients)
    assert model.test("`price (€)` = Sepal.Length")["n_constraints"] == 1


@pytest.mark.parametrize("ordered", [False, True])
def test_categories_set_the_baseline(frame, ordered, tmp_path):
    coded = frame.assign(f=pd.Categorical(frame["f"], ["unused", "z", "B", "m"], ordered))
    coded.to_parquet(tmp_path / "a.parquet", row_group_size=50)
    for data in (coded, dd.from_pandas(coded, 4, sort=False), tmp_path):
        assert list(fit("y ~ f", data).coefficients.index) == ["Intercept", "f[T.B]", "f[T.m]"]


def test_aliased_columns(frame):
    data = frame.assign(t=1.7e9 + np.arange(240), since=np.arange(240), one=1)
    with pytest.warns(dc.CrossedWarning, match=r"Aliased .*: one, since, I\(2 \* x\)"):
        model = fit("y ~ one + t + since + x + I(2 * x) + u", data)
    assert model.design.aliased == ["one", "since", "I(2 * x)"]
    expected = fit("y ~ t + x + u", data)
    assert model.deviance == pytest.approx(expected.deviance)
    assert_allclose(model.predict(data), expected.predict(data), atol=1e-6)


def test_no_fixed_terms(frame):
    model = dc.lmer("y ~ 0 + offset(x) + (1|a)", frame)
    expected = dc.lmer("z ~ 0 + (1|a)", frame.assign(z=frame["y"] - frame["x"]), reml=False)
    assert model.deviance == pytest.approx(expected.deviance)
    assert "Fixed effects" not in str(model)
    assert_allclose(model.predict(frame), expected.predict(frame) + frame["x"])


@pytest.mark.parametrize(
    "term",
    [
        "__import__('os').system('touch {}')",
        "I(open('{}', 'w'))",
        "np.savetxt('{}', x)",
        "C(f, open('{}', 'w'))",
        "scale(x, center=open('{}', 'w'))",
        "x.to_csv('{}')",
        "`open('{}', 'w')`",
        "{{open('{}', 'w')}}",
        "I([open('{}', 'w') for _ in x])",
    ],
)
def test_a_formula_cannot_run_code(frame, term, tmp_path):
    with pytest.raises(dc.CrossedError):
        fit(f"y ~ {term.format(tmp_path / 'ran')}", frame)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ flg + (1|a)", "no column 'flg'. Did you mean 'flag'"),
        ("y ~ log(x) + (1|a)", r"log\(x\) is not finite where x is -"),
        ("y ~ x", "no random term"),
        ("y ~ x + 1|a", "in parentheses"),
        ("y ~ x * (1|a)", "is not a term"),
        ("y ~ x^u + (1|a)", "must be a constant"),
        ("y ~ x + (1|a", "comes the end"),
        ("y ~ x u + (1|a)", "backticks"),
        ("~ x + (1|a)", "Cannot read the formula"),
        ("y ~ . + (1|a)", "cannot use the dot"),
        ("y ~ lg(w) + (1|a)", "cannot call lg. Did you mean log"),
        ("y ~ bs(x, df=4, knots=0) + (1|a)", "both df and knots"),
        ("y ~ poly(k, 3) + (1|a)", "needs 4 distinct values"),
        ("y ~ C(f, levels=['m', 'z']) + (1|a)", "does not list the level 'B'"),
        ("y ~ I(w > 0) + (1|a)", "only the level 'True'"),
        ("f ~ x + (1|a)", "'f' holds 'B', which is not a number"),
        ("y ~ I(2 * y) + (1|a)", "fit y exactly"),
        ("y ~ (1|a + b)", "Cannot group by"),
        ("y ~ (1|one)", "one has only one level"),
        ("y ~ (1|number)", "Every level of number has only one record"),
        ("y ~ (1|a) + (1|twin)", "group the records alike"),
        ("y ~ factor(a) + (1|a)", "either fixed or random"),
        ("y ~ (1|a) + (x|a)", "listed twice"),
        ("y ~ (I(twin > 3)|a)", "does not vary within any level of a"),
        ("y ~ (x + I(2 * x)|a)", r"slope of I\(2 \* x\) in a cannot be identified"),
        ("y ~ (x|half)", "cannot be told from the residual"),
        ("y ~ (poly(x, 16)|b)", "17 effects, and the limit is 16"),
        ("y ~ " + "(" * 99 + "x" + ")" * 99 + " + (1|a)", "nested more than 40"),
        ("y ~ I(" + " * ".join("x" * 5000) + ") + (1|a)", "characters, and the limit"),
        ("y ~ I(" + "*".join("x" * 5000) + ") + (1|a)", "nested more than 40"),
        ("y ~ " + " * ".join(f"v{i}" for i in range(30)) + " + (1|a)", "more than 1,000 fixed"),
        ("y ~ (" + " + ".join(f"v{i}" for i in range(50)) + ")^9 + (1|a)", "more than 1,000 fixed"),
        ("y ~ C(number):C(a) + (1|a)", r"more than 1,000 fixed columns.*\(1 \| g\)"),
        ("y ~ scale(scale(scale(scale(x)))) + (1|a)", "nests too many"),
    ],
    ids=lambda text: text[:30],
)
def test_errors(frame, formula, message):
    data = frame.assign(one=1, number=range(240), twin=frame["a"] + 1, half=np.arange(240) // 2)
    with pytest.raises(dc.CrossedError, match=message):
        dc.lmer(formula, data)


@pytest.fixture(scope="module")
def model(frame):
    return fit("y ~ x + u + w", frame)


@pytest.mark.parametrize(
    ("weights", "matrix"),
    [
        ({"x": 1, "u": -2}, [[0, 1, -2, 0]]),
        (pd.Series({"u": -2, "(Intercept)": 1}), [[1, 0, -2, 0]]),
        ([0, 1, -2, 0], [[0, 1, -2, 0]]),
        (np.array([0, 1, -2, 0]), [[0, 1, -2, 0]]),
        (np.array([[0, 1, -2, 0], [0, 0, 1, 3]]), [[0, 1, -2, 0], [0, 0, 1, 3]]),
        ([{"x": 1, "u": -2}, {"w": 3, "u": 1}], [[0, 1, -2, 0], [0, 0, 1, 3]]),
        (pd.DataFrame({"w": [0, 3], "u": [-2, 1], "x": [1, 0]}), [[0, 1, -2, 0], [0, 0, 1, 3]]),
        (pd.Series(["x", "u"]), [[0, 1, 0, 0], [0, 0, 1, 0]]),
        (np.array(["x", "u"]), [[0, 1, 0, 0], [0, 0, 1, 0]]),
    ],
)
def test_a_hypothesis_as_weights(model, weights, matrix):
    matrix = np.array(matrix)
    gaps, covariance = matrix @ model.coefficients, matrix @ model.cov().to_numpy() @ matrix.T
    found = model.test(weights)
    assert found["statistic"] == pytest.approx(gaps @ np.linalg.solve(covariance, gaps) / len(gaps))
    assert_allclose(found, model.test(found.name))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"z": 1}, "no coefficient 'z'. Name some of 'Intercept', 'x', 'u', 'w'"),
        ({"x": np.nan}, "finite numbers"),
        ({"x": "one"}, "finite numbers"),
        ({"x": [1, 2]}, "finite numbers"),
        (None, "is a text, or weights"),
        (["x", {"u": 1}], "is a text, or weights"),
        ([1, -1], "has 2 numbers, and there are 4"),
        ({}, "has no coefficient"),
        ([[0, 1, 0, 0], [0, 2, 0, 0]], "repeat each other"),
    ],
)
def test_bad_weights(model, weights, message):
    with pytest.raises(dc.CrossedError, match=message):
        model.test(weights)


def test_a_factor_with_too_many_levels_is_refused_in_its_first_batch():
    records = dc.simulate(5000, 50, 20_000, seed=1)
    with pytest.raises(dc.CrossedError, match=r"levels of factor\(row\) would make more"):
        dc.lmer("value ~ factor(row) + (1|col)", records)


def test_fit_points_to_lmer(frame):
    for arguments in (("y ~ x + (1|a)", frame), (frame, "y ~ x")):
        with pytest.raises(dc.CrossedError, match=r"dask_crossed\.lmer"):
            dc.fit(*arguments)
    with pytest.raises(dc.CrossedError, match="It comes first, and the data second"):
        dc.lmer(frame, "y ~ x + (1|a)")
