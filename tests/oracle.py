"""Everything again from dense N by N matrices and refits, sharing no code with the package."""

import numpy as np


class Dense:
    def __init__(self, records):
        self.rows, self.cols, self.y = (records.iloc[:, i].to_numpy() for i in range(3))
        self.n = n = len(self.y)
        same_row, same_col = (np.equal.outer(x, x) * 1.0 for x in (self.rows, self.cols))
        # Var(y) is a combination of these, and each U statistic is y'Qy.
        self.kernels = [same_row, same_col, np.eye(n)]
        self.forms = [
            np.eye(n) - same_row / same_row.sum(0),
            np.eye(n) - same_col / same_col.sum(0),
            n * np.eye(n) - 1,
        ]
        self.matrix = np.array([[(q * k).sum() for k in self.kernels] for q in self.forms])

    def estimate(self):
        y = self.y - self.y.mean()
        return np.linalg.solve(self.matrix, [y @ q @ y for q in self.forms])

    def variance(self, theta):
        return np.tensordot(theta, self.kernels, 1)

    def u_covariance(self, theta, kurtoses):
        """Cov(y'Py, y'Qy) = 2 tr(PVQV), plus a term in each effect's fourth cumulant."""
        v = self.variance(theta)
        cov = np.array([[2 * np.trace(p @ v @ q @ v) for q in self.forms] for p in self.forms])
        for kernel, variance, kurtosis in zip(self.kernels, theta, kurtoses, strict=True):
            members = np.unique(kernel, axis=0)
            diagonals = np.array([np.diag(members @ q @ members.T) for q in self.forms])
            cov += kurtosis * variance**2 * diagonals @ diagonals.T
        return cov

    def covariance(self, theta, kurtoses):
        inverse = np.linalg.inv(self.matrix)
        return inverse @ self.u_covariance(theta, kurtoses) @ inverse.T

    def kurtoses(self, theta):
        """From all pairs: E(y − y')⁴ = 3 Var(y − y')² plus its fourth cumulant."""
        fourth = np.subtract.outer(self.y, self.y) ** 4
        differs = [1 - kernel for kernel in self.kernels]
        gaussian = 3 * (2 * np.tensordot(theta, differs, 1)) ** 2
        weights = [k / k.sum(0) for k in self.kernels[:2]] + [np.ones_like(fourth)]
        left = [[2 * (w * d).sum() for d in differs] for w in weights]
        return np.linalg.solve(left, [(w * (fourth - gaussian)).sum() for w in weights]) / theta**2

    def _with_target(self, row, col, theta):
        return theta[0] * (self.rows == row) + theta[1] * (self.cols == col)

    def shrink(self, row, col, theta, smooth=False):
        """The best combination of totals, and its MSE."""
        in_row, in_col, mean = self.rows == row, self.cols == col, self.y.mean()
        masks = [np.ones(self.n), in_row, in_col, *([in_row & in_col] if smooth else [])]
        x = np.array([mask / mask.sum() for mask in masks if mask.any()])
        h = x @ self.variance(theta) @ x.T + mean**2
        c = x @ self._with_target(row, col, theta) + mean**2
        weights = np.linalg.lstsq(h, c, rcond=1e-12)[0]
        target = mean**2 + theta[0] + theta[1] + (0 if smooth else theta[2])
        return weights @ x @ self.y, target - weights @ c

    def blup(self, theta):
        """The GLS mean, and the predictor as a function of a pair."""
        weights = np.linalg.solve(self.variance(theta), np.ones(self.n))
        mean = weights @ self.y / weights.sum()
        residuals = np.linalg.solve(self.variance(theta), self.y - mean)
        return mean, lambda row, col: mean + self._with_target(row, col, theta) @ residuals


def leave_outs(records, units=("row", "col", ["row", "col"])):
    """Centred refits without each row, each column and each cell."""
    refits = [
        np.array(
            [
                Dense(records.drop(index)).estimate()
                for index in records.groupby(unit).groups.values()
            ]
        )
        for unit in units
    ]
    return [r - r.mean(0) for r in refits]


def jackknife(records):
    by_row, by_col, by_cell = (d.T @ d * (len(d) - 1) / len(d) for d in leave_outs(records))
    cov = by_row + by_col - by_cell
    np.fill_diagonal(cov, np.max([np.diag(v) for v in (cov, by_row, by_col)], axis=0))
    errors = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / np.outer(errors, errors))
    root = vectors * np.sqrt(values.clip(0))
    root *= (errors / np.linalg.norm(root, axis=1))[:, None]
    return root @ root.T
