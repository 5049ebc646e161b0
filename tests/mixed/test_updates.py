"""The numbers of `update`, against dense solutions at the model's own parameters."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import dask_crossed as dc


def records(seed, n=900, n_users=60, n_items=25):
    rng = np.random.default_rng(seed)
    user, item, x = rng.integers(n_users, size=n), rng.integers(n_items, size=n), rng.normal(size=n)
    school, w = user % 12, rng.uniform(0.5, 2, n)
    a, b, c, d = (rng.normal(size=k) for k in (n_users, n_items, 12, n_users))
    y = 1 + x / 2 + a[user] + b[item] + c[school] + x * d[user] / 2 + rng.normal(size=n) / w**0.5
    columns = {"user": user, "item": item, "school": school, "x": x + 1, "w": w, "y": y}
    return pd.DataFrame(columns | {"o": rng.normal(size=n) / 4})


def in_parts(frame):
    """The first lacks some users, items and a whole school. Some users have no later record."""
    is_late = (frame["user"] >= 50) | (frame["item"] >= 22) | (frame["school"] == 11)
    is_late |= (frame.index >= 450) & (frame["user"] >= 10)
    return frame[~is_late], frame[is_late][::2], frame[is_late][1::2]


def dense(model, frame):
    """Each group's effects and their errors; and each record's η and its squared error.

    β, and its error, are as the fit left them.
    """
    blocks, priors, names = [], [], []
    for group, covariance in model.covariances.items():
        labels = np.unique(frame[group])
        columns = frame.assign(Intercept=1.0)[list(covariance)].to_numpy()
        is_in = frame[group].to_numpy()[:, None] == labels
        blocks.append((is_in[:, :, None] * columns[:, None]).reshape(len(frame), -1))
        priors += [covariance.to_numpy()] * len(labels)
        names += [(group, label, term) for label in labels for term in covariance]
    z, prior = np.hstack(blocks), linalg.block_diag(*priors)
    x = frame.assign(Intercept=1.0)[model.coefficients.index].to_numpy()
    offset = frame["o"].to_numpy() * ("offset" in model.formula)
    noise = model.variances["residual"] / (frame["w"] if model.to_dict()["weights"] else 1)
    v = z @ prior @ z.T + np.eye(len(z)) * np.asarray(noise)
    gain = linalg.solve(v, z @ prior, assume_a="pos").T
    fixed = x @ model.coefficients.to_numpy() + offset
    effects, errors = gain @ (frame["y"] - fixed), prior - gain @ z @ prior
    left = x - z @ gain @ x
    mse = ((z @ errors) * z).sum(1) + ((left @ model.cov("model").to_numpy()) * left).sum(1)
    table = pd.DataFrame({"effect": effects, "std_error": np.diag(errors) ** 0.5})
    return table.set_axis(pd.MultiIndex.from_tuples(names)).sort_index(), fixed + z @ effects, mse


def effects_of(model):
    tables = {
        group: model.effects(group, std_errors=True).compute().set_index(["label", "term"])
        for group in model.design.n_levels
    }
    return pd.concat(tables).sort_index()


def quietly(model, *parts):
    """The formulas leave out some of what was simulated, so the records may stray."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*stray from the model")
        for part in parts:
            model = model.update(part)
    return model


@pytest.mark.parametrize(
    ("formula", "weights"),
    [
        ("y ~ x + (1 | user)", None),
        ("y ~ x + offset(o) + (1 + x | user)", "w"),
        ("y ~ 0 + (x || user)", None),
        ("y ~ x + (1 | school) + (1 | user)", None),
        ("y ~ x + (1 + x | school) + (1 + x | user)", "w"),
    ],
)
def test_one_group_or_two_nested_ones_equal_the_refit_at_fixed_parameters(formula, weights):
    frame = records(0)
    first, *later = in_parts(frame)
    model = dc.lmer(formula, first, weights=weights)
    before = effects_of(model)
    updated = quietly(model, *later)
    table, eta, mse = dense(model, frame)
    assert_allclose(effects_of(updated), table, atol=1e-7)
    scores = updated.predict_frame(frame, interval="mean")
    assert_allclose(scores["prediction"], eta, atol=1e-7)
    assert_allclose(scores["mse"], mse, rtol=1e-7)
    pd.testing.assert_frame_equal(effects_of(model), before)
    pd.testing.assert_frame_equal(updated.tidy(), model.tidy())
    counts = updated.ranking("user", None).set_index("label")["count"].sort_index()
    assert counts.tolist() == frame.groupby("user").size().tolist()


def test_crossed_levels_that_are_all_new_are_solved_jointly_and_exactly():
    first, later = records(1), records(2, n=300, n_users=40, n_items=20)
    later = later.assign(user=later["user"] + 100, item=later["item"] + 100)
    model = dc.lmer("y ~ x + (1 + x | user) + (1 | item)", first)
    updated = quietly(model, later)
    table, eta, _ = dense(model, later)
    assert_allclose(effects_of(updated).loc[table.index, "effect"], table["effect"], atol=1e-7)
    assert_allclose(updated.predict(later), eta, atol=1e-7)
    assert updated.design.n_levels == {"user": 100, "item": 45}


@pytest.mark.parametrize("third", ["", " + (1 | school)"])
def test_crossed_groups_come_near_the_refit(third):
    frame = records(3)
    first, *later = in_parts(frame)
    model = dc.lmer(f"y ~ x + (1 | user) + (1 | item){third}", first)
    updated = quietly(model, *later)
    table, eta, mse = dense(model, frame)
    found = effects_of(updated)
    gaps = (found["effect"] - table["effect"]) / table["std_error"]
    assert (gaps**2).mean() < 0.05
    assert (found["std_error"] / table["std_error"]).between(0.85, 1.15).all()
    scores = updated.predict_frame(frame, interval="mean")
    assert ((scores["prediction"] - eta) ** 2 / mse).mean() < 0.05
    assert (scores["mse"] / mse).between(0.85, 1.25).all()
    counts = updated.ranking("item", None).set_index("label")["count"].sort_index()
    assert counts.tolist() == frame.groupby("item").size().tolist()


def test_the_errors_of_a_nested_pair_beside_the_largest_group_are_not_lost():
    frame = records(5, n_users=90, n_items=48).rename(columns={"school": "unused"})
    frame["kind"] = frame["item"] // 4
    frame["y"] += np.random.default_rng(0).normal(size=12)[frame["kind"]]
    is_late = (frame["kind"] >= 9) | (frame.index >= 500)
    model = dc.lmer("y ~ x + (1 | user) + (1 | item) + (1 | kind)", frame[~is_late])
    found = effects_of(quietly(model, frame[is_late][::2], frame[is_late][1::2]))
    ratios = (found / dense(model, frame)[0]).loc[["item", "kind"], "std_error"]
    assert ratios.between(0.9, 1.25).all()


def test_a_level_may_leave_the_parent_that_it_was_nested_in():
    frame = records(4)
    first, later = frame[:600], frame[600:]
    later = later.assign(school=np.where(later["user"] < 6, 11 - later["school"], later["school"]))
    model = dc.lmer("y ~ x + (1 | school) + (1 | user)", first)
    both = pd.concat([first, later])
    _, eta, mse = dense(model, both)
    stayed = (both["user"] >= 6).to_numpy()
    gaps = (quietly(model, later).predict(both) - eta) ** 2 / mse
    assert gaps[stayed].mean() < 0.05
    assert gaps.mean() < 0.3


def log_likelihood(model, y, eta):
    """By SciPy's distributions."""
    mean, shape = np.exp(eta), model.shape
    if model.family == "ordinal":
        cuts = np.array([-np.inf, *model.thresholds, np.inf])
        upper, lower = (special.expit(cuts[y.astype(int) + k] - eta) for k in (0, -1))
        return np.log(np.maximum(upper - lower, 1e-300))
    if model.family == "binomial":
        cdf = {"logit": special.expit(eta), "probit": special.ndtr(eta)}
        return stats.bernoulli.logpmf(y, cdf.get(model.link, -np.expm1(-mean)))
    if model.family == "poisson":
        return stats.poisson.logpmf(y, mean)
    if model.family == "gamma":
        return stats.gamma.logpdf(y, shape, scale=mean / shape)
    return stats.nbinom.logpmf(y, shape, shape / (shape + mean))


@pytest.mark.parametrize(
    ("family", "link", "options"),
    [
        ("binomial", "logit", {}),
        ("binomial", "probit", {}),
        ("binomial", "cloglog", {}),
        ("poisson", None, {}),
        ("negative_binomial", None, {"shape": 2}),
        ("gamma", None, {"shape": 2}),
        ("ordinal", None, {"thresholds": [-2, 0, 1]}),
    ],
)
def test_a_new_level_gets_its_posterior_mean_and_variance(family, link, options):
    design = {"variances": (2, 0), "mean": -1, "family": family, "link": link, "seed": 1}
    frame = dc.simulate(200, 50, 1400, coefficients=[0.5], **design, **options).compute()
    frame = frame.sample(frac=1, random_state=0)
    model = dc.glmer("value ~ x1 + (1 | row)", frame[:1100], family, link=link)
    later = frame[1100:].assign(row=frame["row"] + 1000)
    found = effects_of(quietly(model, later)).loc["row"].droplevel("term")
    grid = np.linspace(-9, 9, 721)[:, None]
    fixed = model.predict(later, groups=[], scale="link").to_numpy()
    terms = pd.DataFrame(log_likelihood(model, later["value"].to_numpy(), fixed + grid).T)
    logs = terms.groupby(later["row"].to_numpy()).sum() - grid.T**2 / 2 / model.variances["row"]
    shares = special.softmax(logs, axis=1)
    means, found = (shares @ grid)[:, 0], found.loc[logs.index]
    deviations = np.sqrt((shares @ grid**2)[:, 0] - means**2)
    assert abs(grid[shares.argmax(axis=1), 0] - means).max() > 0.05  # so a mode would fail
    assert_allclose(found["effect"], means, atol=0.01)
    assert_allclose(found["std_error"], deviations, rtol=0.04)


def test_trials_weights_and_single_clicks_say_the_same():
    design = {"variances": (1, 0.5), "mean": -1, "family": "binomial", "seed": 2}
    frame = dc.simulate(60, 20, 1000, **design).compute().sample(frac=1, random_state=0)
    frame = frame.assign(failures=1 - frame["value"])
    model = dc.glmer("cbind(value, failures) ~ (1 | row) + (1 | col)", frame[:800])
    later = pd.concat([frame[800:], frame[800:].assign(value=0, failures=1)])
    summed = later.groupby(["row", "col"], as_index=False).sum()
    summed.loc[len(summed)] = {"row": 0, "col": 0, "value": 0, "failures": 0}
    one, other = (effects_of(quietly(model, records)) for records in (later, summed))
    assert_allclose(one, other, atol=0.01)


@pytest.mark.parametrize(
    ("family", "y", "eta"), [("binomial", [0, 1], 0.0), ("poisson", [10**6], np.log(1e6))]
)
def test_records_far_from_what_was_expected_still_converge(family, y, eta):
    design = {"variances": (1, 0.5), "mean": -3, "family": family, "seed": 3}
    frame = dc.simulate(100, 30, 2500, **design).compute()
    model = dc.glmer("value ~ (1 | row) + (1 | col)", frame, family)
    later = pd.DataFrame({"row": 500, "col": 3, "value": y * 2000})
    updated = quietly(model, later)
    assert updated.predict(later[:1], scale="link").item() == pytest.approx(eta, abs=0.01)
