"""Fixed effects and their leave-out components, from dense matrices and brute force."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components


def without_singletons(data, groups):
    while True:
        is_alone = np.any([data.groupby(g)[g].transform("size") == 1 for g in groups], axis=0)
        if not is_alone.any():
            return data
        data = data[~is_alone]


def dummies(data, groups):
    return np.hstack([pd.get_dummies(data[g]).to_numpy(float) for g in groups])


def regression(data, covariates, groups, clusters, weights=None):
    """β, the fitted values, the classical covariance, and pyfixest's clustered one."""
    root = np.sqrt(data[weights].to_numpy() if weights else np.ones(len(data)))[:, None]
    z, given = root * dummies(data, groups), root * data[[*covariates, "y"]].to_numpy()
    left = given - z @ np.linalg.lstsq(z, given)[0]
    x, (n, p), rank = left[:, :-1], left[:, :-1].shape, np.linalg.matrix_rank(z)
    bread = np.linalg.inv(x.T @ x)
    beta = bread @ x.T @ left[:, -1]
    e = left[:, -1] - x @ beta
    scores = pd.DataFrame(x * e[:, None])
    nested = [g for g in groups if any(data.groupby(g)[c].nunique().max() == 1 for c in clusters)]
    spare = n - p - 1 - sum(data[g].nunique() - 1 for g in groups if g not in nested)
    spare = spare if spare > 0 else n - p - rank
    meat = scores.T.dot(scores).to_numpy() * n / spare
    if clusters:
        ways = [way for k in (1, 2) for way in combinations(clusters, k)]
        sums = [scores.groupby([data[c].to_numpy() for c in way]).sum().to_numpy() for way in ways]
        fewest = min(map(len, sums))
        meat = sum((3 - 2 * len(way)) * s.T @ s for way, s in zip(ways, sums, strict=True))
        meat = meat * (n - 1) / spare * fewest / (fewest - 1)
    return beta, data["y"] - e / root[:, 0], bread * (e @ e) / (n - p - rank), bread @ meat @ bread


def usable(data):
    """Each cell is removed in turn, to see whether its row and column are still connected."""
    cells = data[["row", "col"]].drop_duplicates()
    row, (col, labels) = pd.factorize(cells["row"])[0], pd.factorize(cells["col"], sort=True)
    row, size = row + len(labels), len(labels) + row.max() + 1

    def sets(is_kept):
        graph = sparse.coo_array(
            (np.ones(is_kept.sum()), (row[is_kept], col[is_kept])), (size, size)
        )
        return connected_components(graph, directed=False)[1]

    without = (sets(np.arange(len(row)) != c) for c in range(len(row)))
    on_cycle = np.array([found[row[c]] == found[col[c]] for c, found in enumerate(without)])
    of_columns = sets(on_cycle)[: len(labels)]
    largest = of_columns[np.bincount(of_columns)[of_columns].argmax()]
    kept = data[data["col"].isin(labels[of_columns == largest])]
    return kept[kept.groupby("row")["row"].transform("size") > 1]


def leave_out(data):
    """Plug-in and leave-out Var(a), Var(b) and Cov(a, b), with errors, by exact leverages."""
    cells = data.groupby(["row", "col"])["y"].agg(["size", "mean", "var"]).reset_index()
    n, y = cells["size"].to_numpy(float), cells["mean"].to_numpy() - data["y"].mean()
    rows, cols = dummies(cells, ["row"]), dummies(cells, ["col"])
    effects = np.linalg.pinv(np.hstack([rows, cols]) * n[:, None] ** 0.5) * n**0.5
    a, b = rows @ effects[: rows.shape[1]], cols @ effects[rows.shape[1] :]
    e, m = y - (a + b) @ y, 1 - np.diag(a + b)
    is_stayer, own = m < 1e-9, cells["var"].to_numpy() / n
    m = np.where(is_stayer, 1, m)
    v, h = (np.where(is_stayer, own, x * e / m) for x in (y, e))
    centring = (np.diag(n) - np.outer(n, n) / n.sum()) / n.sum()
    forms = [a.T @ centring @ a, b.T @ centring @ b, (a.T @ centring @ b + b.T @ centring @ a) / 2]
    plug_in = np.array([y @ form @ y for form in forms])
    errors = np.sqrt([4 * h @ (form @ y) ** 2 for form in forms])
    return plug_in, plug_in - [v @ np.diag(form) for form in forms], errors
