"""The paper's two passes, written by hand for other engines.

Each returns the same twelve sums: U_a, U_b, S, the three fourth-moment sums, ZN^{-1,-1}, ZN^{1,1},
ZN^{-1,2}, ZN^{2,-1}, and Σ T²/N for rows and for columns. None does the jackknife, the search for
repeated cells or the check that both passes saw the same data.
"""

import dask
import dask.dataframe as dd
import duckdb
import numpy as np
import polars as pl


def read_twice(folder):
    """The floor: no arithmetic at all."""
    for _ in range(2):
        dd.read_parquet(folder).map_partitions(len).compute()


def with_polars(folder, engine="streaming"):
    records, y = pl.scan_parquet(f"{folder}/*.parquet"), pl.col("value")
    rows, cols = pl.collect_all(
        [
            records.group_by(key).agg(
                pl.len().cast(pl.Float64).alias(f"n_{key}"),
                y.mean().alias(f"m_{key}"),
                y.var(ddof=0).alias("v"),
            )
            for key in ("row", "col")
        ],
        engine=engine,
    )
    u_a, u_b, mean, total = _first_sums(rows, cols)
    n_i, n_j = pl.col("n_row"), pl.col("n_col")
    joined = records.join(rows.lazy().drop("v"), on="row").join(cols.lazy().drop("v"), on="col")
    fourths = [(y - m) * (y - m) for m in (pl.col("m_row"), pl.col("m_col"), mean)]
    terms = [
        *(x * x for x in fourths),
        1 / (n_i * n_j),
        n_i * n_j,
        n_j * n_j / n_i,
        n_i * n_i / n_j,
    ]
    sums, *degrees = pl.collect_all(
        [
            joined.select(term.sum().alias(str(i)) for i, term in enumerate(terms)),
            *(
                joined.group_by(key)
                .agg(other.sum().alias("t"), pl.len())
                .select((pl.col("t") ** 2 / pl.col("len")).sum())
                for key, other in (("row", n_j), ("col", n_i))
            ),
        ],
        engine=engine,
    )
    return [u_a, u_b, total, *sums.row(0), *(degree.item() for degree in degrees)]


def with_duckdb(folder):
    with duckdb.connect() as db:
        db.execute("set preserve_insertion_order = false; set enable_progress_bar = false")
        db.execute(f"create view d as select row r, col c, value y from '{folder}/*.parquet'")
        db.execute(
            """create table a as
            select r, count(*)::double n_row, avg(y) m_row, var_pop(y) v from d group by r;
            create table b as
            select c, count(*)::double n_col, avg(y) m_col, var_pop(y) v from d group by c"""
        )
        u_a, u_b, mean, total = _first_sums(
            db.execute("select n_row, m_row, v from a").fetchnumpy(),
            db.execute("select n_col, v from b").fetchnumpy(),
        )
        # Grouped by the few columns, the overall sums cost next to nothing more.
        sums = db.execute(
            f"""with j as (
                select r, c, n_row, n_col, (y - m_row) * (y - m_row) p, (y - m_col) * (y - m_col) q,
                    (y - {mean!r}::double) * (y - {mean!r}::double) s
                from d join a using (r) join b using (c)),
            by_row as (select sum(n_col) t, count(*) n from j group by r),
            by_col as (
                select sum(n_row) t, count(*) n, sum(p * p) p, sum(q * q) q, sum(s * s) s,
                    sum(1 / n_row) i, sum(n_row * n_row) k
                from j group by c)
            select sum(p), sum(q), sum(s), sum(i / n), sum(t * n), sum(i * n * n), sum(k / n),
                (select sum(t * t / n) from by_row), sum(t * t / n)
            from by_col"""
        ).fetchone()
    return [u_a, u_b, total, *sums]


def with_dask(folder):
    records = dd.read_parquet(folder)
    rows, cols = dask.compute(
        *(records.groupby(key)["value"].agg(["count", "mean", "var"]) for key in ("row", "col"))
    )
    rows, cols = (
        table.assign(v=(table["var"] * (1 - 1 / table["count"])).fillna(0), n=table["count"] * 1.0)
        .rename(columns={"n": f"n_{key}", "mean": f"m_{key}"})[[f"n_{key}", f"m_{key}", "v"]]
        .reset_index()
        for key, table in (("row", rows), ("col", cols))
    )
    u_a, u_b, mean, total = _first_sums(rows, cols)
    j = records.merge(rows.drop(columns="v"), on="row").merge(cols.drop(columns="v"), on="col")
    n_i, n_j = j["n_row"], j["n_col"]
    fourths = [((j["value"] - m) ** 2) ** 2 for m in (j["m_row"], j["m_col"], mean)]
    terms = [*fourths, 1 / (n_i * n_j), n_i * n_j, n_j**2 / n_i, n_i**2 / n_j]
    *sums, t_row, t_col = dask.compute(
        *(term.sum() for term in terms),
        j.groupby("row")["n_col"].agg(["sum", "count"]),
        j.groupby("col")["n_row"].agg(["sum", "count"]),
    )
    return [u_a, u_b, total, *sums, *((t["sum"] ** 2 / t["count"]).sum() for t in (t_row, t_col))]


def _first_sums(rows, cols):
    n, means = np.asarray(rows["n_row"]), np.asarray(rows["m_row"])
    u_a = float((n * np.asarray(rows["v"])).sum())
    u_b = float((np.asarray(cols["n_col"]) * np.asarray(cols["v"])).sum())
    mean = float((n * means).sum() / n.sum())
    return u_a, u_b, mean, u_a + float((n * (means - mean) ** 2).sum())


def of_model(model):
    """The same sums, out of a fit."""
    first, second, zn = model._sums.first, model._sums.second, model.design.zn
    fourths = [
        side.fourth - 3 * (table["sum_squares"] ** 2 / table["count"]).sum()
        for side, table in zip(second.degrees, dask.compute(model.rows, model.cols), strict=True)
    ]
    return [
        *(margin.within for margin in first.margins),
        first.total.sum_squares,
        *fourths,
        second.fourth,
        *(zn[powers] for powers in ((-1, -1), (1, 1), (-1, 2), (2, -1))),
        *(side.degree_squares for side in second.degrees),
    ]
