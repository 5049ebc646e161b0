"""The fit from end to end: source, passes, checks, result."""

import re
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import overload

from dask_crossed.choices import MISSING, REPEATS, STRATEGIES
from dask_crossed.engine.runner import Runner
from dask_crossed.errors import CrossedError, check_choice, warn
from dask_crossed.levels.kept import Levels
from dask_crossed.levels.kernels.sums import N_MOMENTS
from dask_crossed.moments.estimators import moments
from dask_crossed.moments.estimators.inference import MomentInference
from dask_crossed.moments.model import CrossedFit
from dask_crossed.moments.passes.cells import CellCounts, count_cells
from dask_crossed.moments.passes.first import Gathered, RepeatsError, first_pass
from dask_crossed.moments.passes.second import second_pass
from dask_crossed.moments.report import notes
from dask_crossed.moments.sums import Sums
from dask_crossed.report.progress import progress_bar
from dask_crossed.report.stages import Stages
from dask_crossed.segments.fitting import fit_source
from dask_crossed.segments.labelling import By, Segmenting
from dask_crossed.segments.results import Segments
from dask_crossed.sources.columns import in_roles
from dask_crossed.sources.opening import open_source
from dask_crossed.sources.source import Source

_FORMULA = re.compile(r"\S\s*~.*\|.*\)|\S\s+~\s[^./]*$")


@overload
def fit(
    data: object,
    row: Hashable | None = ...,
    col: Hashable | None = ...,
    value: Hashable | None = ...,
    *,
    passes: int = ...,
    missing: str = ...,
    repeats: str = ...,
    strategy: str = ...,
    by: None = ...,
    progress: bool | None = ...,
) -> CrossedFit: ...
@overload
def fit(
    data: object,
    row: Hashable | None = ...,
    col: Hashable | None = ...,
    value: Hashable | None = ...,
    *,
    passes: int = ...,
    missing: str = ...,
    repeats: str = ...,
    strategy: str = ...,
    by: By,
    progress: bool | None = ...,
) -> Segments[CrossedFit]: ...
def fit(
    data: object,
    row: Hashable | None = None,
    col: Hashable | None = None,
    value: Hashable | None = None,
    *,
    passes: int = 2,
    missing: str = "drop",
    repeats: str = "auto",
    strategy: str = "auto",
    by: By | None = None,
    progress: bool | None = None,
) -> CrossedFit | Segments[CrossedFit]:
    """Fit y = μ + a_i + b_j + e by the method of moments, on the active Dask scheduler.

    Parameters
    ----------
    data : Dask or pandas DataFrame, Arrow table, or path
        The records, in long form. A path is anything that `read` takes.
    row, col, value : str, optional
        The two factors and the response. By default the columns called row, col and value, or
        else the only three, in order. A factor may be the index.
    passes : {2, 1}
        One pass gives the variances alone, with no standard errors and no `predict`.
    missing : {"drop", "error"}
        What to do with records that lack a label or a value.
    repeats : {"auto", "replicates", "mean", "error"}
        What to do with several records in one cell. "auto" looks for them in a sample of the
        cells, and if it finds any treats them as replicates. The others count cells exactly, and
        then take replicates, average each cell, or refuse.
    strategy : {"auto", "broadcast", "shuffle"}
        Whether each worker holds the whole level tables, or a share. "auto" broadcasts unless the
        tables outgrow the memory at hand.
    by : str or list of str, optional
        Columns, or functions of time such as ``"week(ts)"``. The records that share their values
        are a segment, and each segment gets a model of its own.
    progress : bool, optional
        By default a bar shows on long fits, in a terminal or a notebook only.

    Returns
    -------
    CrossedFit
        Or with `by`, the `Segments` that holds one for each segment.

    Raises
    ------
    CrossedError
        If the data are unreadable or ambiguous, change between the passes, or cannot identify the
        three variances.

    Warns
    -----
    CrossedWarning
        If records are dropped or seem to be copies, or a negative estimate is set to 0.

    References
    ----------
    K. Gao and A. B. Owen (2017). Efficient moment calculations for variance components in large
    unbalanced crossed random effects models. Electronic Journal of Statistics 11(1).

    Examples
    --------
    >>> data = dc.simulate(300, 200, 6000, variances=(2, 0.5, 1), seed=0)
    >>> dc.fit(data, "row", "col", "value").variances.round(1).to_dict()
    {'row': 2.0, 'col': 0.5, 'residual': 1.0}
    """
    if any(isinstance(text, str) and _FORMULA.search(text) for text in (data, row)) and not col:
        raise CrossedError(
            "fit takes the data and the names of three columns, not a formula. For a formula, use "
            "dask_crossed.lmer(formula, data)."
        )
    check_choice("passes", passes, (1, 2))
    check_choice("missing", missing, MISSING)
    check_choice("repeats", repeats, REPEATS)
    check_choice("strategy", strategy, STRATEGIES)
    segmenting = Segmenting.of(by, missing)
    source = open_source(data, [*in_roles((row, col, value)), *segmenting.columns])
    is_guessed = (row, col, value) == (None,) * 3
    fit_one = partial(_fit, passes, missing, repeats, strategy, is_guessed)
    return fit_source(fit_one, source, segmenting, progress)


def _fit(
    passes: int,
    missing: str,
    repeats: str,
    strategy: str,
    is_guessed: bool,
    source: Source,
    progress: bool | None,
) -> CrossedFit:
    source, stages = source.records(missing), Stages()
    with progress_bar(progress) as show:
        runner = Runner.current(show, source.needs)
        source, gathered, counts = _first_pass(source, runner, repeats, strategy)
        sums = _checked_sums(source, gathered, counts, repeats)
        n = counts.n_records if counts else sums.first.total.n
        stages.ended("variances", n)
        if passes == 1:
            shards = gathered.tables(runner)
        else:
            raw = MomentInference(sums).raw_variances.tolist()
            second, shards = second_pass(source, runner, gathered, raw)
            sums = replace(sums, second=second)
            stages.ended("standard errors", n)
    widths = (N_MOMENTS + (passes == 2),) * 2
    levels = Levels.kept(gathered.tally.types, widths, shards, runner, gathered.n_bytes)
    wide = notes.on_wide_table(sums, levels) if is_guessed else ()
    warn(*wide, *notes.warnings(MomentInference(sums)), *levels.warnings(sums.names))
    return CrossedFit(sums, levels)


def _first_pass(
    source: Source, runner: Runner, repeats: str, strategy: str
) -> tuple[Source, Gathered, CellCounts | None]:
    """Pass 1 over the records, or over their cells where cells may repeat."""
    earlier = None
    if repeats == "auto":
        with suppress(RepeatsError):
            gathered = first_pass(source, runner, strategy, sketch=True)
            if not gathered.suggests_repeats:
                return source, gathered, None
            earlier, strategy = gathered.tally, gathered.strategy
            del gathered
    cells, counts = count_cells(source, runner, repeats == "mean", earlier)
    if repeats == "error" and counts.example:
        row, col, count = counts.example
        raise CrossedError(
            f"Cells are repeated: {source.names[0]}={row!r}, {source.names[1]}={col!r} has "
            f"{count:,} records. Remove the repeats, or use repeats='replicates' or 'mean'."
        )
    # Copies are repeated cells, so a fit that finds none of those need not look for them.
    warn(*counts.copies.warnings(source.names, are_averaged=repeats == "mean"))
    return cells, first_pass(cells, runner, strategy, sketch=False), counts


def _checked_sums(
    source: Source, gathered: Gathered, counts: CellCounts | None, repeats: str
) -> Sums:
    row, col, value = source.names
    first, n_dropped = gathered.sums, gathered.tally.n_dropped
    gathered.tally.check_any(first.total.n)
    moments.check_range(first, value)
    moments.check_identified(first, source.names)
    n_repeated = counts.n_records if counts and counts.example else None
    return Sums(
        (row, col, value),
        first,
        None,
        n_dropped,
        replicates=bool(n_repeated) and repeats != "mean",
        n_averaged=n_repeated if repeats == "mean" else None,
        strategy=gathered.strategy,
    )
