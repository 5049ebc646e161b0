"""From the solution to a `FixedFit`: close, and give the figures in the user's units."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dask_crossed.arrays import Floats
from dask_crossed.errors import CrossedError
from dask_crossed.fixed import clusters
from dask_crossed.fixed.closing import close
from dask_crossed.fixed.least_squares import LeastSquares
from dask_crossed.fixed.results.estimates import FixedEstimates, Solving
from dask_crossed.fixed.results.model import FixedFit
from dask_crossed.fixed.selection import FitRecords
from dask_crossed.fixed.structure import GroupStructure
from dask_crossed.questions.regression import Coefficients
from dask_crossed.records.column_estimates import ColumnEstimates, null_space
from dask_crossed.solvers.projection import Projection
from dask_crossed.symmetric import positive_part


def regress(
    records: FitRecords,
    structure: GroupStructure,
    solution: LeastSquares,
    cluster: Sequence[str] | None = None,
    n_singletons: int = 0,
) -> FixedFit:
    """With errors by these clusters, or by the default ones."""
    found, n, kept = records.found, records.coded.n, solution.kept
    if (freedom := n - len(kept) - structure.rank) < 1:
        raise CrossedError(
            f"The {n:,} records are too few to measure the noise beside {structure.rank:,} effects "
            f"and {len(kept):,} coefficients. Use fewer groups or terms."
        )
    groupings = clusters.groupings_of(cluster if kept else [], records)
    meats, levels = close(records, structure, solution, clusters.ways_of(list(groupings.values())))
    meat, robust_freedom = clusters.corrected(meats, groupings, records, structure)
    variance = solution.residual_squares / freedom
    meat, root = meat / (variance * n), solution.whitener * (variance / n) ** 0.5
    is_repaired = bool((np.einsum("ja,ab,jb->j", root, meat, root) < 0).any())
    squares = records.triangles.fixed.r[1:, -1]
    estimates = FixedEstimates(
        formula=found.raw.inputs.formula.text,
        state=dict(found.survey.matrices.state),
        weights=found.raw.inputs.weights,
        n=n,
        n_dropped=found.survey.tally.n_dropped,
        incomplete=sorted(found.survey.tally.incomplete),
        n_singletons=n_singletons,
        n_levels=[records.n_levels[k] for k in found.raw.places],
        n_sets=structure.n_sets,
        n_null_vectors=solution.null_vectors.shape[1],
        coefficients=Coefficients(kept, solution.coefficients, root),
        columns=_columns(records, solution),
        meat=positive_part(meat) if is_repaired else meat,
        is_repaired=is_repaired,
        clusters=clusters.cluster_counts(meats, groupings),
        effective_clusters=1 / np.max([some.concentration for some in meats[:2]], axis=0),
        freedoms={"robust": robust_freedom, "model": freedom},
        variances={
            "total": _per_weight(records, squares @ squares),
            "within": _per_weight(records, (solution.triangle.r[:, -1] ** 2).sum()),
            "residual": _per_weight(records, solution.residual_squares),
        },
        convergence=solving(solution.projection),
    )
    return FixedFit(estimates, levels, found.survey.matrices)


def solving(*projections: Projection) -> Solving:
    """Whether these solvers converged, and in how many steps."""
    converged = all(projection.converged for projection in projections)
    reason = (
        "the equations were not solved within the limit on steps, as levels are weakly connected"
    )
    steps = sum(projection.n_steps for projection in projections)
    return Solving("iterative", converged, steps, None if converged else reason)


def _per_weight(records: FitRecords, squares: Floats | float) -> float:
    return float(squares / records.triangles.fixed.r[0, 0] ** 2)


def _columns(records: FitRecords, solution: LeastSquares) -> ColumnEstimates:
    """What the groups absorb cannot be estimated either."""
    covariates, kept = records.found.survey.covariates, solution.kept
    columns = ColumnEstimates.of(records.triangles, covariates, kept, solution.coefficients)
    left = solution.triangle.r[:, 1:-1] / columns.sizes
    return replace(columns, null_space=null_space(left, kept))
