"""decompose against dense matrices, and against the truth of a simulated market."""

import warnings

import fixed_oracle as oracle
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import parts, split
from test_feols import ring

import dask_crossed as dc
from dask_crossed.fixed import leave_out
from dask_crossed.fixed.kernels.cycles import sparse_certificate
from dask_crossed.records import coding

FORMULA = "y ~ 1 | row + col"


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dc.CrossedWarning)
        return dc.decompose(*arguments, **options)


def market(n_rows=500, n_cols=60, periods=4, moves=0.2, seed=0, **more):
    design = {"moves": moves, "sorting": 0.4, "skew": 1, "seed": seed, **more}
    records = dc.simulate(n_rows, n_cols, n_rows * periods, **design).compute()
    return records.rename(columns={"value": "y"})


@settings(max_examples=40)
@given(
    seed=st.integers(0, 10**6),
    moves=st.sampled_from([0.08, 0.15, 0.4]),
    shard=st.sampled_from([10**6, 40]),
)
def test_the_records_are_those_of_removing_each_cell_in_turn(seed, moves, shard):
    data = market(80, 35, 4, moves, seed).sample(220, random_state=seed)
    kept = oracle.usable(data)
    assume(kept["col"].nunique() > 2)
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore", dc.CrossedWarning)
        patch.setattr(coding, "_MAX_SHARD", shard)
        model = dc.decompose(FORMULA, parts(split(data, 2)))
        assert list(data.index[model.regression.predict(data).notna()]) == list(kept.index)
    design, groups = model.design, ["row", "col"]
    assert (design.n, design.n_unused) == (len(kept), len(data) - len(kept))
    assert design.unused["single"] == data["col"].isin(kept["col"]).sum() - len(kept)
    assert design.n_unused_levels == (data[groups].nunique() - kept[groups].nunique()).to_dict()
    assert design.n_movers == (kept.groupby("row")["col"].nunique() > 1).sum()
    assert_allclose(model.plug_in[:3], oracle.leave_out(kept)[0], rtol=1e-6, atol=1e-8)


def test_the_clients_share_of_the_graph_grows_with_the_columns_alone():
    cells = np.random.default_rng(0).permuted(
        np.tile(np.arange(50, dtype=np.int32), (3000, 1)), axis=1
    )
    assert sparse_certificate(np.arange(3001) * 20, cells[:, :20].ravel(), 50).sum() < 5 * 50


@pytest.mark.parametrize("design", [(500, 60, 4, 0.2), (700, 90, 2, 0.5), (60, 25, 12, 1)])
def test_the_estimates_are_those_of_exact_leverages(design, monkeypatch):
    monkeypatch.setattr(leave_out, "_CHEAP_PROBES", 1024)
    data = market(*design)
    model, kept = quietly(FORMULA, data), oracle.usable(data)
    plug_in, exact, errors = oracle.leave_out(kept)
    assert_allclose(model.plug_in[:3], plug_in, rtol=1e-7)
    assert_allclose(
        (model.components[:3] - exact) / errors, 0, atol=4 * model.convergence.monte_carlo_error
    )
    assert model.convergence.monte_carlo_error < 0.05
    assert_allclose(model.std_errors()[:3], errors, rtol=0.03)
    for components in (model.components, model.plug_in):
        assert components @ [1, 1, 2, 1] == pytest.approx(kept["y"].var(ddof=0))
    assert model.shares()["estimate"].sum() == pytest.approx(1)
    assert model.correlation == pytest.approx(exact[2] / (exact[0] * exact[1]) ** 0.5, abs=0.01)


def test_few_probes_are_unbiased_and_their_reported_error_is_the_actual_one(monkeypatch):
    monkeypatch.setattr(leave_out, "_CHEAP_PROBES", 16)
    monkeypatch.setattr(leave_out, "_MOST_PROBES", 16)
    data = market()
    _, exact, errors = oracle.leave_out(oracle.usable(data))
    models = [quietly(FORMULA, data, seed=seed) for seed in range(100)]
    misses = np.array([(model.components[:3] - exact) / errors for model in models])
    assert (abs(misses.mean(axis=0)) < 3.5 * misses.std(axis=0) / 10).all()
    reported = np.mean([model.convergence.monte_carlo_error**2 for model in models]) ** 0.5
    assert reported == pytest.approx(misses.std(axis=0).max(), rel=0.25)


def test_probes_are_added_until_their_error_is_small(monkeypatch):
    monkeypatch.setattr(leave_out, "_CHEAP_PROBES", 16)
    data = market(600, 300, 2, 1, variances=(0, 0, 1), skew=0)
    convergence = quietly(FORMULA, data).convergence
    assert (convergence.probes > 32, convergence.monte_carlo_error < 0.25) == (True, True)
    monkeypatch.setattr(leave_out, "_MOST_PROBES", 16)
    assert "The Monte Carlo error is still" in quietly(FORMULA, data).summary()


def test_the_errors_allow_for_those_of_the_coefficients():
    data = market(2000, 50)
    typos = np.isin(np.arange(len(data)), [5, 700, 3000])
    data["schooling"] = data["row"] % 10 + typos
    with pytest.warns(dc.CrossedWarning) as caught:
        model = dc.decompose("y ~ schooling | row + col", data)
    assert any("comes from that of the coefficients" in str(x.message) for x in caught)
    beta, error = model.regression.tidy(method="model").loc[0, ["estimate", "std_error"]]
    error = max(error, model.regression.std_errors()["schooling"])
    below, known, above = (
        quietly(FORMULA, data.eval(f"y = y - {beta + step} * schooling")) for step in (-0.5, 0, 0.5)
    )
    added = (above.plug_in - below.plug_in) * error
    added["residual"] = 0
    assert_allclose(model.std_errors(), np.hypot(known.std_errors(), added), rtol=1e-4)


def test_the_residuals_error_on_a_complete_table_is_the_classical_one():
    rng, (row, col) = np.random.default_rng(0), np.indices((300, 6)).reshape(2, -1)
    data = pd.DataFrame({"row": row, "col": col, "y": col + rng.normal(size=len(row))})
    assert quietly(FORMULA, data).std_errors()["residual"] == pytest.approx(
        (2 / (299 * 5)) ** 0.5, rel=0.15
    )


@pytest.mark.parametrize("n_rows", [2, 3])
def test_the_smallest_tables(n_rows):
    row, col = np.indices((n_rows, 2)).reshape(2, -1)
    data = pd.DataFrame({"row": row, "col": col, "y": [1, 2, 4, 3.5, 0, 7][: len(row)]})
    effects = [data.groupby(name)["y"].mean().var(ddof=0) for name in ("row", "col")]
    assert_allclose(quietly(FORMULA, data).plug_in[:3], [*effects, 0], atol=1e-12)


def test_a_large_market_gives_its_truth_where_the_plug_in_does_not():
    a, b, y = (
        market(30_000, 3000, 3, 0.2, variances=v) for v in ((2, 0, 0), (0, 0.5, 0), (2, 0.5, 1))
    )
    model = dc.decompose(FORMULA, y)
    with pytest.warns(dc.CrossedWarning, match="not fitted"):
        is_used = model.regression.predict(y).notna()
    (of_rows, both), (_, of_cols) = np.cov(a["y"][is_used], b["y"][is_used])
    truth = [of_rows, of_cols, both, 1]
    assert_allclose((model.components - truth) / model.std_errors(), 0, atol=3)
    assert (abs(model.plug_in - truth) > 8 * model.std_errors()).all()
    assert both / (of_rows * of_cols) ** 0.5 == pytest.approx(0.4, abs=0.03)
    summary = " ".join(model.summary().split())
    assert "The variance of row is an upper bound" in summary
    assert f"Not usable: {model.design.n_unused:,} records ({1 - is_used.mean():.1%})" in summary


def test_covariates_and_further_groups_are_taken_out_and_the_order_of_the_groups_is_kept():
    data = oracle.usable(market(coefficients=[2], factors={"day": (6, 3)}))
    model = quietly("y ~ x1 | col + row + day", data)
    days = data["day"].map(model.regression.effects("day").compute().set_index("label")["effect"])
    assert_allclose(
        model.regression.coefficients, oracle.regression(data, ["x1"], ["row", "col", "day"], [])[0]
    )
    plain = quietly(
        FORMULA, data.assign(y=data["y"] - model.regression.coefficients["x1"] * data["x1"] - days)
    )
    assert list(model.components.index) == ["col", "row", "covariance", "residual"]
    assert_allclose(model.components, plain.components[model.components.index], rtol=1e-5)
    # The coefficient's own error adds a little to theirs.
    ratios = model.std_errors() / plain.std_errors()
    assert ratios.between(1 - 1e-5, 1.002).all()


def test_a_further_group_may_be_the_largest_but_must_not_hold_the_first_two():
    data = market(100, 20, 20, 0.5, factors={"day": (300, 1)})
    with pytest.warns(dc.CrossedWarning, match="The correction takes those as known"):
        assert dc.decompose("y ~ 1 | row + col + day", data).design.n_movers == 100
    with pytest.raises(dc.CrossedError, match="col cannot be told from those of trade"):
        dc.decompose("y ~ 1 | row + col + trade", data.eval("trade = col % 3"))
    nested = quietly("y ~ 1 | row + col + period + half", data.eval("half = period > 9"))
    assert_allclose(
        nested.components, quietly("y ~ 1 | row + col + period", data).components, rtol=1e-5
    )


def test_what_it_warns_of():
    with pytest.warns(dc.CrossedWarning) as caught:
        dc.decompose("y ~ 1 | a + b", ring(100).eval("y = y - 3 * x"))
    assert "the shares tell nothing" in str(caught[0].message)
    assert "much of the error comes from one comparison" in str(caught[1].message)
    with pytest.warns(dc.CrossedWarning, match="age. Their effects count as those of the groups"):
        dc.decompose(
            "y ~ age | row + col + period", market(3000, 150).eval("age = row % 40 + period")
        )
    data = market(3000, 150, 3, 0.5)
    apart = market(4000, 500, 3, 0).eval("row = row + 5000\ncol = col + 500")
    with pytest.warns(dc.CrossedWarning, match=r"Only 4\d% of the records could be used"):
        assert dc.decompose(FORMULA, pd.concat([data, apart])).design.unused["disconnected"] >= len(
            apart
        )


def test_what_is_refused():
    chain = pd.DataFrame(
        {"row": np.repeat(range(9), 2), "col": np.arange(1, 19) // 2, "y": np.sin(range(18))}
    )
    for formula, data, message in (
        (FORMULA, market(moves=0), "the groups are nested"),
        (
            FORMULA,
            pd.concat([chain, chain.assign(row=chain["col"] + 20, y=1 - chain["y"])]),
            "two separate ways",
        ),
        ("y ~ 1 | row", chain, "between two groups"),
    ):
        with pytest.raises(dc.CrossedError, match=message):
            dc.decompose(formula, data)
