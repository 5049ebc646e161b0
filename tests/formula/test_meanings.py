"""A formula means what it means in R, and a saved one what it meant when it was fitted."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from support import DATA, parts, split

import dask_crossed as dc
from dask_crossed.formula import expansion
from dask_crossed.formula import state as learning
from dask_crossed.formula.columns.expressions import Scope
from dask_crossed.formula.matrix import Matrices
from dask_crossed.formula.terms import Formula

# Cubes modulo 1009 recur, so many of these records are exact copies.
pytestmark = pytest.mark.filterwarnings("ignore:About 4.% of the distinct records")

SAVED = DATA / "format-2" / "meanings"


def records():
    """Those of tests/data/spans.R."""

    def noise(k):
        return np.arange(1, 301) ** 3 * k % 1009 / 1009

    def pick(k, levels):
        return np.take(levels, (noise(k) * len(levels)).astype(int))

    return pd.DataFrame(
        {
            "y": noise(11) - 0.3,
            "x": noise(37) * 4 - 1,
            "z": noise(101) * 2 - 1,
            "w": noise(211) + 0.5,
            "f": pick(307, ["a", "b", "c"]),
            "h": pick(401, ["p", "q"]),
            "k": pick(503, [2, 7, 10]),
            "flag": noise(601) < 0.5,
            "g": pick(701, range(1, 11)),
        }
    )


@pytest.fixture(scope="module")
def frame():
    """With effects of g and of the subjects s, who each have one arm and one dose."""
    frame = records()
    g, s = frame["g"], np.arange(1, 301) ** 3 * 809 % 1009 * 40 // 1009 + 1
    frame["y"] += np.sin(g) * (1 + frame["x"]) + np.cos(3 * g) * frame["z"]
    frame["y"] += (frame["f"] == "b") * np.cos(5 * g) + np.sin(s * s) * (1 + s % 2 + s % 5 / 2)
    return frame.assign(s=s, patient=s % 2, dose=s % 5, arm=np.where(s % 2, "b", "a"))


def model_matrices(text, frame):
    """The fixed columns, then those of each random term."""
    formula, state = Formula.parse(text), {}
    columns = {name: pa.array(frame[name].to_numpy()) for name in frame}
    for nodes in learning.readings(formula):
        state |= learning.conclude(learning.examine(nodes, Scope(columns, len(frame), state), ()))
    matrices = Matrices(formula, state)
    values = matrices.values(matrices.scope(columns, len(frame)))
    return [terms(values) for terms in (matrices.fixed, *matrices.random[0])]


def span(matrix, y):
    """The rank, and the share of y that is left. Two spans that differ would not agree in both."""
    if not matrix.size:
        return 0, 1.0
    coefficients, _, rank, _ = np.linalg.lstsq(matrix, y, rcond=1e-10)
    return rank, np.sum((y - matrix @ coefficients) ** 2) / np.sum(y**2)


def test_the_columns_span_what_rs_do():
    frame, wrong, refused = records(), [], []
    lines = (DATA / "spans.tsv").read_text().splitlines()
    for text, answer in (line.split("\t") for line in lines):
        try:
            found = np.array([span(m, frame["y"]) for m in model_matrices(f"y ~ {text}", frame)])
        except dc.CrossedError as error:
            refused.append(str(error))
            continue
        expected = np.array([pair.split(":") for pair in answer.split()], float)
        if found.shape != expected.shape or abs(found - expected).max() > 2e-9:
            wrong.append((text, found.tolist(), answer))
    assert wrong == []
    # Given a product with nothing, such as -a * b, R drops b without a word.
    assert all("has no variable" in message for message in refused)
    assert (len(lines), len(refused)) == (400, 4)


@pytest.mark.parametrize(
    ("terms", "deviance"),
    [
        ("scale(poly(x, 2)) + (1 | g)", 1318.6085),
        ("x * z %in% w + (1 | g)", 1293.8658),
        ("x * (z - 1) + (1 | g)", 1297.1548),
        ("x:z + x:f + (1 | g)", 1301.5221),
        ("x + offset(z) + offset(z) + (1 | g)", 1322.5054),
        ("I(x > 0 & log(x) > 0) + (1 | g)", 1313.2988),
        ("patient + (patient || s)", 1213.1120),
        ("dose + (dose | s)", 1214.1301),
        ("f + (f || g)", 1318.1511),
        ("x + (x * h || g)", 1268.6345),
        ("x + (1 | g) + (0 + flag | g)", 1316.4505),
    ],
)
def test_the_deviance_is_lme4s_and_the_model_survives_saving(frame, terms, deviance, tmp_path):
    model = dc.lmer(f"y ~ {terms}", parts(split(frame, 3)))
    assert model.deviance == pytest.approx(deviance, abs=1e-3)
    assert model.convergence.converged
    model.save(tmp_path)
    assert_allclose(dc.load(tmp_path).predict(frame), model.predict(frame), rtol=1e-12)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("x / z %in% w", "Intercept x x:z:w"),
        ("h + x %in% h", "Intercept h[T.q] h[p]:x h[q]:x"),
        ("x * (1 + z)", "Intercept x z x:z"),
        ("(0 + x + z)^2", "x z x:z"),
    ],
)
def test_names(frame, terms, names):
    assert list(dc.lmer(f"y ~ {terms} + (1|g)", frame).coefficients.index) == names.split()


def test_scale_treats_each_column_alone(frame):
    powers = np.column_stack([frame["x"], frame["x"] ** 2])
    found, _ = model_matrices("y ~ 0 + scale(poly(x, 2, raw=TRUE)) + (1|g)", frame)
    assert_allclose(found, (powers - powers.mean(axis=0)) / powers.std(axis=0, ddof=1), atol=1e-12)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("x > 0 & log(x) > 0", [0, 0, 1]),
        ("log(x) > 0 | x < 0", [1, 0, 1]),
        ("ifelse(x > 0, sqrt(x), 7)", [7, 0.5, 2]),
        ("ifelse(x < 0, 7, log(x) > 0)", [7, 0, 1]),
    ],
)
def test_a_nan_that_cannot_matter_is_no_fault(term, expected):
    small = pd.DataFrame({"x": [-1, 0.25, 4]})
    found, _ = model_matrices(f"x ~ 0 + as.numeric({term}) + (1|g)", small)
    assert found[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ I(log(x) > 0)", r"log\(x\) > 0 is undefined where x is -"),
        ("y ~ I(!(log(x) > 0))", "undefined where x is -"),
        ("y ~ I(x < 0 & log(x) > 0)", "undefined where x is -"),
        ("y ~ I(x > 0 | log(x) > 0)", "undefined where x is -"),
        ("y ~ ifelse(sqrt(x) > 1, 1, 0)", "not finite where x is -"),
        ("y ~ ifelse(sqrt(x), 1, 0)", "not finite where x is -"),
        ("poly(y, 2) ~ x", "is several columns"),
        ("y ~ offset(poly(x, 2))", "is several columns"),
        ("y ~ factor(poly(k, 2))", "is several columns"),
        ("y ~ poly(poly(x, 2), 2)", "is several columns"),
        ("y ~ I(scale(poly(x, 2))^2)", "is several columns"),
        ("y ~ I(0 < x < 1)", "chains comparisons"),
        ("y ~ I(relevel(f, 'b'))", "would lose the factor's options"),
        ("y ~ ifelse(flag == 'TRUE', x, z)", "compares a truth value with 'TRUE'"),
        ("y ~ ifelse(flag %in% c(1), x, z)", "compares a truth value with '1'"),
        ("y ~ 1 / x", r"One side of 1 / x has no variable.*I\(...\)"),
        ("y ~ x * z + -x:z", "has no variable"),
        ("y ~ (patient | s)", "patient does not vary within any level of s, and has too few"),
        ("y ~ (arm || s)", "its arms have no covariance"),
        ("y ~ (1 | s) + (0 + h + x | s)", "one term repeats what others span"),
    ],
)
def test_what_would_mislead_is_refused(frame, formula, message):
    with pytest.raises(dc.CrossedError, match=message):
        dc.lmer(f"{formula} + (1|g)", frame)


def test_a_variance_for_each_arm_as_the_refusal_advises(frame):
    advised = "(0 + as.numeric(arm == 'a') + as.numeric(arm == 'b') || s)"
    by_arm = dc.lmer(f"y ~ arm + {advised}", frame).variances
    added = dc.lmer("y ~ patient + (patient || s)", frame).variances
    assert_allclose(by_arm.iloc[:2], added.iloc[:2].cumsum(), rtol=1e-3)


def test_a_power_counts_its_distinct_terms():
    names = [f"v{i}" for i in range(7)]
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 7)), columns=names)
    fixed, _ = model_matrices(f"v0 ~ ({'+'.join(names)})^6 + (1|g)", frame)
    assert fixed.shape[1] == np.linalg.matrix_rank(fixed) == 127


@pytest.mark.parametrize(
    ("repeated", "message", "most"),
    [
        ("+((a+b+c+e+f+h)^6|g)", "at least 64 effects", 2000),
        ("+(a+b+c+d+e+f+h+i+j)^9", "takes more than 300,000 products", 300_001),
    ],
)
def test_a_long_formula_is_refused_after_little_work(repeated, message, most, monkeypatch):
    formed, join = [], expansion._joined
    monkeypatch.setattr(expansion, "_joined", lambda *some: formed.append(0) or join(*some))
    with pytest.raises(dc.CrossedError, match=message):
        Formula.parse("y ~ (1|k)" + repeated * 800)
    assert 0 < len(formed) <= most


@pytest.mark.parametrize(
    "name", ["first-column", "in-operator", "intercept", "signs", "margins", "offsets", "tests"]
)
def test_a_model_saved_by_0_2_0_predicts_as_it_did(name, frame, tmp_path):
    """That release wrote these folders and predictions, so they are never regenerated."""
    expected = json.loads((SAVED / "predictions.json").read_text())[name]
    loaded = dc.load(SAVED / name)
    loaded.save(tmp_path)
    for model in (loaded, dc.load(tmp_path)):
        assert_allclose(model.predict(frame[:12]), expected, rtol=1e-12)
        assert_allclose(model.predict_frame(parts(split(frame[:12], 2)))["prediction"], expected)
        assert model.formula in model.to_dict().values()
    old, new = (json.loads((path / "model.json").read_text()) for path in (SAVED / name, tmp_path))
    assert new["coefficient_names"] == old["coefficient_names"]
    assert new["estimates"]["state"] == old["estimates"]["state"]


@pytest.mark.parametrize(
    ("terms", "is_misread"),
    [
        ("scale(x) * f + I(z > 0) + log(w) + (x || g)", False),
        ("x + (0 + x %in% z | g)", True),
        ("x + offset(z) + offset(z) + (1 | g)", True),
        ("I(log(w) > 0) + (1 | g)", True),
        ("x + (h || g)", True),
    ],
)
def test_0_2_0_is_kept_from_the_models_that_it_would_misread(frame, terms, is_misread, tmp_path):
    """It opens a model only if the saved names are those of the coefficients."""
    model = dc.lmer(f"y ~ {terms}", frame)
    model.save(tmp_path)
    saved = json.loads((tmp_path / "model.json").read_text())
    assert saved["format_version"] == 2
    assert (saved["coefficient_names"] != list(model.coefficients.index)) == is_misread
