"""An update from end to end: read the new records, look their levels up, solve, and merge."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import call, itemgetter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from dask.delayed import Delayed

from dask_crossed.arrays import Ints, Mask
from dask_crossed.engine import blas
from dask_crossed.engine.cluster import large_inputs
from dask_crossed.engine.exchange import exchange
from dask_crossed.engine.graph import add_up, constant, task, tree
from dask_crossed.engine.resident import Resident
from dask_crossed.engine.runner import Runner
from dask_crossed.levels.index import Keys
from dask_crossed.levels.kept import Levels
from dask_crossed.levels.places import table_limit
from dask_crossed.levels.tables import LevelTable, Tables, join
from dask_crossed.mixed.updating.held import Held, HeldGroup
from dask_crossed.mixed.updating.reading import Arrivals, NewRecords, open_records, raw_columns
from dask_crossed.mixed.updating.shard import (
    Learner,
    NewShard,
    OtherEffects,
    Others,
    learnt,
)
from dask_crossed.mixed.updating.solving import Solved, solve
from dask_crossed.mixed.updating.tables import Merger, ParentMoves, answers, known_entries
from dask_crossed.mixed.updating.variances import allow_for_nesting, revise_variances
from dask_crossed.records.coding import CodedShard, CodedShards
from dask_crossed.records.nesting import Parents
from dask_crossed.report.progress import progress_bar
from dask_crossed.report.stages import Stages
from dask_crossed.solvers.blocks import EffectsLayout
from dask_crossed.symmetric import roots_of


class Learning(NamedTuple):
    """What an update gives. Without records there is no `solved`, and the tables are the same."""

    arrivals: Arrivals
    levels: Levels
    n_new_levels: list[int]
    solved: Solved | None


def learn(
    held: Held,
    levels: Levels,
    data: object,
    check: Callable[[Arrivals], object],
    progress: bool | None,
) -> Learning:
    """`check` may refuse the records after their first reading."""
    raw, stages = raw_columns(held), Stages()
    source = open_records(data, raw)
    with progress_bar(progress) as show, blas.single_threaded():
        runner = Runner.current(show, source.needs)
        if levels.futures:
            runner = replace(levels.runner(), progress=show)
        records = NewRecords.of(raw, levels)
        found = records.survey(source, runner)
        stages.ended("survey", found.n)
        if not found.n:
            return Learning(found, levels, [], None)
        check(found)
        coded = records.code(source, runner, found)
        stages.ended("coding", found.n)
        others, is_known = _others(held, levels, found.labels, coded.layout)
        learner, tables = Learner(held, raw, others), levels.parts()
        width = raw.n_values + 3 * sum(held.widths) + 2 * len(held.groups) + 4
        n_bytes = 8 * (coded.n * width + 2 * coded.n_absorbed * levels.widths[raw.order[0]])
        solved = solve(learner, _prepared(learner, coded, tables, n_bytes), n_bytes)
        stages.ended("solving", found.n)

        changed, moves = _other_changes(learner, solved, runner, found.labels, is_known)
        shared = constant("closing", partial(_closed, learner, solved.posterior, len(tables)))
        sent = [task("close", call, shared, shard) for shard in solved.shards]
        inboxes = exchange("entries", sent, len(tables), runner, runner.is_bulky(n_bytes))
        shards, joined, size = _merged(Merger(held, moves), tables, inboxes, changed, runner)
        types = raw.inputs.group_types(found.tally)
        levels = Levels.kept(types, levels.widths, shards, runner, size)
    stages.ended("effects", found.n)
    return Learning(found, levels, joined, solved)


def _others(
    held: Held, levels: Levels, labels: list[pa.Array], layout: EffectsLayout
) -> tuple[Others, list[Mask]]:
    """Their entries, brought to the client, and which of them the model has."""
    groups, keys = held.groups[1:], list(map(Keys, labels))
    look_up = partial(known_entries, [group.number for group in groups], labels)
    with large_inputs():
        known = levels.reduce("look-up", look_up, _joined) if groups else ()
    pairs = list(map(HeldGroup.entries, groups, keys, known))
    entries, is_known = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    roots = [roots_of(g.layout.unpacked(x).alone) for g, x in zip(groups, entries, strict=True)]
    if not held.knows_parents:  # then a parent must stay where it is, as its children cannot follow
        for k in held.parents:
            roots[k - 1][is_known[k - 1]] = 0
    return Others(layout, entries, roots, [some.words for some in keys]), is_known


def _joined(one: Tables, other: Tables) -> Tables:
    return join([one, other])


def _prepared(
    learner: Learner, coded: CodedShards, tables: list[Delayed], n_bytes: int
) -> CodedShards:
    """Each shard asks those of the tables for its absorbed levels, and becomes a `NewShard`."""
    runner, number = coded.runner, learner.held.groups[0].number
    bulky = runner.is_bulky(n_bytes)
    requests = [task("labels", partial(_requests, len(tables)), part) for part in coded.parts]
    asked = exchange("labels", requests, len(tables), runner, bulky)
    pairs = zip(asked, tables, strict=True)
    replies = [task("look-up", partial(answers, number), *pair) for pair in pairs]
    inboxes = exchange("priors", replies, len(coded.parts), runner, bulky)
    shared = constant("learner", learner)
    both = zip(coded.parts, inboxes, strict=True)
    made = [task("priors", Learner.prepared, shared, *pair) for pair in both]
    with large_inputs():
        found = runner.run("levels", constant("nothing", None), keep=made, watch=made, bulky=bulky)
    return coded._replace(parts=found.kept)


def _requests(count: int, coded: CodedShard) -> list[LevelTable]:
    return LevelTable(coded.labels, np.empty((len(coded.labels), 0))).routed(count)


def _other_changes(
    learner: Learner,
    solved: Solved,
    runner: Runner,
    labels: list[pa.Array],
    is_known: list[Mask],
) -> tuple[list[LevelTable], list[ParentMoves]]:
    """The new entries of the levels beyond the absorbed ones, and how the parents have moved."""
    held, others, layout = learner.held, learner.others, learner.others.layout
    counts, nestings = Resident(runner, solved.shards).total("counts", partial(_counts, learner))
    before, after = {}, {}
    for k, group in enumerate(held.groups[1:], 1):
        before[k] = group.layout.unpacked(others.entries[k - 1])
        after[k] = learnt(
            before[k],
            roots=others.roots[k - 1],
            effects=layout.split(solved.posterior.effects)[k - 1],
            variances=solved.posterior.variances[k - 1],
            counts=counts[layout.first_rows(k - 1)],
        )
        if k in held.parents and not held.knows_parents:
            after[k].alone[is_known[k - 1]] = before[k].alone[is_known[k - 1]]
        revise_variances(held, k, before[k], after[k])
    for pair, parents in zip(held.nested, nestings, strict=True):
        if parents.codes is not None:
            both = ([when[k] for k in pair] for when in (before, after))
            allow_for_nesting(held, pair, parents.codes, *both)
    moves = [ParentMoves(others.words[k - 1], before[k], after[k]) for k in held.parents]
    tables = [LevelTable(labels[k - 1], found.packed()) for k, found in after.items()]
    return tables, moves if held.knows_parents else []


def _counts(learner: Learner, new: NewShard) -> tuple[Ints, list[Parents]]:
    """Each of those levels' number of records, in its first row; and how they are nested."""
    layout, levels = learner.others.layout, new.levels
    parents = [
        Parents.of(levels[j], levels[k], layout.counts[j - 1]) for j, k in learner.held.nested
    ]
    return np.bincount(new.coded.codes.ravel(), minlength=layout.size), parents


def _closed(
    learner: Learner, posterior: OtherEffects, count: int, new: NewShard
) -> list[LevelTable]:
    return learner.closed(new, posterior).routed(count)


def _merged(
    merger: Merger,
    tables: list[Delayed],
    inboxes: list[Delayed],
    changed: list[LevelTable],
    runner: Runner,
) -> tuple[list[Delayed], list[int], int]:
    """The new shards of the tables, how many levels of each group have joined, and the size."""
    shared, shares = constant("merger", merger), [table.routed(len(tables)) for table in changed]
    made = [
        task("merge", call, shared, shard, inbox, constant("changes", [x[i] for x in shares]))
        for i, (shard, inbox) in enumerate(zip(tables, inboxes, strict=True))
    ]
    totals = tree("merge", add_up, [task("merge", itemgetter(1), part) for part in made])
    keep = [task("level-tables", itemgetter(0), part) for part in made]
    with large_inputs():
        (joined, size), kept = runner.run("effects", totals, keep=keep, watch=made, bulky=True)
    if size > len(kept) * table_limit(runner):
        kept = _cut(kept, 2 * len(kept), runner)
    return kept, joined.tolist(), size


def _cut(shards: list[Delayed], count: int, runner: Runner) -> list[Delayed]:
    """The same tables in more shards, as they grow night by night."""
    sent = [task("cut", partial(_routed, count), shard) for shard in shards]
    keep = [task("level-tables", join, inbox) for inbox in exchange("cut", sent, count, runner)]
    return runner.run("", constant("nothing", None), keep=keep, bulky=True).kept


def _routed(count: int, tables: Tables) -> list[Tables]:
    return list(zip(*(table.routed(count) for table in tables), strict=True))
