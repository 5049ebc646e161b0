"""Cycles in the graph whose nodes are rows and columns, and whose edges are cells."""

import numpy as np

from dask_crossed.arrays import Codes, Ints, Mask
from dask_crossed.engine.jit import kernel
from dask_crossed.fixed.kernels.graphs import join, root


@kernel
def sparse_certificate(starts: Ints, columns: Codes, size: int) -> Mask:
    """Cells enough to show which columns are connected, and which lie on cycles together.

    One forest has the columns that are connected so far, and another those that are on a cycle. A
    row is kept only if it joins two trees of either, so fewer than 2 · size rows are. It keeps two
    of its cells in each tree of the first, and those that join trees of the second.
    """
    connected, cyclic = np.arange(size).astype(np.int32), np.arange(size).astype(np.int32)
    is_kept = np.zeros(len(columns), np.bool_)
    # For each tree of the first: the last row that met it, in which column, and whether again.
    met_by, met_in, is_paired = (
        np.full(size, -1),
        np.empty(size, np.int32),
        np.empty(size, np.bool_),
    )
    for i in range(len(starts) - 1):
        joins = False
        for c in range(starts[i], starts[i + 1]):
            tree = root(connected, columns[c])
            if met_by[tree] < i:
                met_by[tree], met_in[tree], is_paired[tree], is_kept[c] = i, columns[c], False, True
            else:
                closes = join(cyclic, met_in[tree], columns[c])
                is_kept[c], is_paired[tree] = closes or not is_paired[tree], True
                joins |= closes
        for c in range(starts[i] + 1, starts[i + 1]):
            joins |= join(connected, columns[starts[i]], columns[c])
        for c in range(starts[i], starts[i + 1]):
            is_kept[c] &= joins
    return is_kept


@kernel
def sets_without_bridges(starts: Ints, neighbours: Ints) -> Ints:
    """Each node's connected set once every edge on no cycle is removed, by Tarjan's search."""
    n = len(starts) - 1
    arrival, earliest, parent = np.full(n, -1), np.empty(n, np.int64), np.full(n, -1)
    sets, waiting, following = np.empty(n, np.int64), np.empty(n, np.int64), starts.copy()
    clock = n_waiting = 0
    for first in range(n):
        node = first if arrival[first] < 0 else -1
        while node >= 0:
            if arrival[node] < 0:
                arrival[node] = earliest[node] = clock
                waiting[n_waiting] = node
                clock, n_waiting = clock + 1, n_waiting + 1
            if following[node] < starts[node + 1]:
                other = neighbours[following[node]]
                following[node] += 1
                if arrival[other] < 0:
                    parent[other], node = node, other
                elif other != parent[node]:
                    earliest[node] = min(earliest[node], arrival[other])
                continue
            if earliest[node] == arrival[node]:  # the edge to its parent is a bridge
                while n_waiting and arrival[waiting[n_waiting - 1]] >= arrival[node]:
                    n_waiting -= 1
                    sets[waiting[n_waiting]] = node
            else:
                earliest[parent[node]] = min(earliest[parent[node]], earliest[node])
            node = parent[node]
    return sets
