"""What a model keeps of its fixed columns, for the questions that follow the fit."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.records.columns import Triangles
from dask_crossed.records.covariates import Covariate


@dataclass(frozen=True)
class ColumnEstimates:
    """What adjusted means and R² need to know of the records. Its fields are saved.

    Attributes
    ----------
    variable_means
        Those of the formula's variables, after their transforms.
    sizes
        The root mean square of each fixed column, aliased or not; 1 for a column of zeros.
    null_space
        An orthonormal basis of the combinations of the columns, each over its size, that are 0.
    fixed_variance
        That of Xβ over the records.
    """

    covariates: list[Covariate]
    variable_means: Floats
    sizes: Floats
    null_space: Floats
    fixed_variance: float

    @classmethod
    def of(
        cls, triangles: Triangles, covariates: list[Covariate], kept: list[int], values: Floats
    ) -> Self:
        """Given the coefficients' `values`, and the columns that they are for."""
        # The triangle is that of [1 X y], so without its first row it is that of the centred X.
        x = triangles.fixed.r[:, 1:-1] / abs(triangles.fixed.r[0, 0])
        sizes = np.linalg.norm(x, axis=0)
        sizes[sizes == 0] = 1
        return cls(
            covariates=covariates,
            variable_means=triangles.sums / triangles.n_records,
            sizes=sizes,
            null_space=null_space(x / sizes, kept),
            fixed_variance=float(((x[1:, kept] @ values) ** 2).sum()),
        )


def null_space(columns: Floats, kept: list[int]) -> Floats:
    """An orthonormal basis, given that the `kept` columns determine the others."""
    basis = np.delete(np.eye(columns.shape[1]), kept, axis=1)
    if not basis.size:
        return basis
    basis[kept] = -np.linalg.lstsq(columns[:, kept], columns @ basis)[0]
    return np.asarray(np.linalg.qr(basis).Q)
