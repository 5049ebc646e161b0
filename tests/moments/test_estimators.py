"""The estimates and the paper's covariances, against the dense oracle."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import Dense
from support import by_label, quiet_fit, random_records

import dask_crossed as dc
from dask_crossed.moments.estimators import covariance, moments
from dask_crossed.moments.sums import Degrees, FirstPass, Margin, Total

THETA = np.array([2.0, 0.5, 1.0])


@pytest.mark.parametrize("repeats", [0, 12])
def test_estimates_are_unbiased(repeats):
    """θ̂ is quadratic in y, so its mean is its sum over the columns of a root of Var(y)."""
    records = random_records(1, repeats=repeats, singletons=True)
    root = np.linalg.cholesky(Dense(records).variance(THETA))
    fits = [quiet_fit(records.assign(value=7 + column), passes=1) for column in root.T]
    assert_allclose(sum(fit.raw_variances for fit in fits), THETA, rtol=1e-11)
    assert_allclose(fits[0].design.moment_matrix, Dense(records).matrix, atol=1e-10)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kurtoses", [(0, 0, 0), (3, -1.5, 6), (-2, -2, -2)])
def test_theorem_4_1_and_its_bounds(seed, kurtoses):
    records = random_records(seed, 14, 11, 30 + 15 * seed, singletons=True)
    sums, dense = quiet_fit(records)._sums, Dense(records)
    given = sums.first, sums.second, *map(moments.exact, (THETA, THETA**2 * np.add(kurtoses, 2)))
    ours, true = covariance.u_covariance(*given).astype(float), dense.u_covariance(THETA, kurtoses)
    bounded = np.diag([True, True, False])
    assert_allclose(ours[~bounded], true[~bounded], rtol=1e-11, atol=1e-9)
    assert (ours[bounded] > true[bounded]).all()
    excess = covariance.plugin(*given).astype(float) - dense.covariance(THETA, kurtoses)
    assert np.linalg.eigvalsh(excess).min() > -1e-10


def test_kurtoses_match_all_pairs():
    records = random_records(3, 14, 11, 90, singletons=True)
    model = dc.fit(records)
    expected = Dense(records).kurtoses(model.variances.to_numpy())
    assert_allclose(model.raw_kurtoses, expected, rtol=1e-9)
    assert_allclose(model.kurtoses, expected.clip(-2), rtol=1e-9)


def test_level_tables_and_design(small, strategy):
    model = dc.fit(small, strategy=strategy)
    sizes = {key: small.groupby(key)["value"].transform("size") * 1.0 for key in ("row", "col")}
    for levels, own, other in ((model.rows, "row", "col"), (model.cols, "col", "row")):
        groups = small.groupby(own)["value"]
        expected = {
            "count": groups.size(),
            "mean": groups.mean(),
            "sum_squares": groups.var(ddof=0) * groups.size(),
            "total_degree": sizes[other].groupby(small[own]).sum(),
        }
        table = by_label(levels)
        assert list(table.columns) == list(expected)
        assert list(table.index) == sorted(small[own].unique())
        assert_allclose(table, pd.DataFrame(expected), rtol=1e-12)
    n_i, n_j, design = sizes["row"], sizes["col"], model.design
    assert len(design.zn) == 6
    for (p, q), total in design.zn.items():
        assert total == pytest.approx((n_i**p * n_j**q).sum(), rel=1e-13)
    terms = [n_i.max() / 107, 18 / 107, 107 / n_i.sum(), (n_j / n_i).sum() / n_i.sum()]
    terms += [n_j.max() / 107, 14 / 107, 107 / n_j.sum(), (n_i / n_j).sum() / n_j.sum()]
    assert_allclose(design.delta_terms, terms, rtol=1e-13)
    variance = Dense(small).variance(model.variances).mean()
    assert design.effective_sample_size == pytest.approx(model.variances.sum() / variance)


def test_delta0_switches_between_the_papers_covariances(model):
    delta = model.design.delta
    assert model.cov("plugin", delta0=delta).equals(model.cov("asymptotic"))
    assert model.cov("plugin", delta0=delta * 0.99).equals(model.cov("plugin"))
    with pytest.raises(dc.CrossedError, match="method='plugin' only"):
        model.cov(delta0=0.1)


def test_a_trillion_records_assemble_exactly(model):
    """A complete Gaussian design of a million by a million, where the ANOVA gives the answer."""
    k, (a, b, e) = 10**6, (2.0, 0.5, 1.0)
    n = k * k
    margins = tuple(Margin({k: k}, (other + e) * (n - k), n - k) for other in (b, a))
    first = FirstPass(Total(n, 0.0, 0.0, (a + b) * (n - k) + e * (n - 1)), margins)
    degrees = Degrees(0.0, n, n * k, n * n, None)
    second = replace(model._sums.second, degrees=(degrees,) * 2, product=n * n, inverse_product=1)
    theta = moments.raw_variances(first)
    assert theta.tolist() == [2, Fraction(1, 2), 1]
    cov = covariance.plugin(first, second, theta, 2 * theta**2).astype(float)
    exact = [2 * (v + e / k) ** 2 / (k - 1) for v in (a, b)]
    assert (np.diag(cov)[:2] >= exact).all()
    # The bounds on Var(U_a) and Var(U_b) add 2σ⁴ of the other factor for each level, no more.
    assert_allclose(np.diag(cov), [exact[0], exact[1], 2 * (a * a + b * b) / n + 2 / n], rtol=1e-4)
