"""The kernels' own exponential and logarithm, and the logit's formulas that use them."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from dask_crossed.engine import elementary
from dask_crossed.mixed.likelihood.links import LINKS


@pytest.mark.parametrize(
    ("ours", "theirs", "x"),
    [
        (elementary.exp, np.exp, np.linspace(-708, 708, 100_001)),
        (elementary.log1p, np.log1p, np.linspace(0, 1, 100_001) ** 9),
    ],
)
def test_they_are_good_to_the_last_digits(ours, theirs, x):
    compiled = numba.vectorize(lambda value: ours(value))
    assert_allclose(compiled(x), theirs(x), rtol=1e-15)


@pytest.mark.parametrize("y", [0.0, 0.25, 1.0])
def test_the_logit_far_into_its_tails(y):
    eta = np.array([[-1e6, -800, -40, -1, 0], [1e-9, 2, 40, 800, 1e6]])
    density, slope = LINKS["logit"].binomial(np.full(5, y), eta)
    same_slope, weight = LINKS["logit"].binomial_newton(np.full(5, y), eta)
    expected = y * special.log_expit(eta) + (1 - y) * special.log_expit(-eta)
    assert_allclose(density, expected, rtol=1e-14, atol=1e-300)
    assert_allclose([slope, same_slope], [y - special.expit(eta)] * 2, rtol=1e-14, atol=1e-300)
    assert_allclose(weight, special.expit(eta) * special.expit(-eta), rtol=1e-14, atol=1e-300)
