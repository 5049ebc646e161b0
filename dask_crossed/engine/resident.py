"""Results that stay where they are, for many quick passes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import call
from typing import Any, Generic, TypeVar

from dask.delayed import Delayed

from dask_crossed.engine.cluster import by_worker, large_inputs, preferring
from dask_crossed.engine.graph import add_up, constant, task, tree
from dask_crossed.engine.runner import Runner

_Part = TypeVar("_Part")
_T = TypeVar("_T")


class Resident(Generic[_Part]):
    """What a run has kept: on the workers of a cluster, or else in this process or on its disk."""

    def __init__(self, runner: Runner, parts: Sequence[Delayed]) -> None:
        self.parts, self._count = parts, [0]
        self.quiet_runner = replace(runner, progress=None, in_process=True)
        # A graph for a single part would cost more than many a pass.
        is_single = len(parts) == 1 and not runner.client
        self._only = [self.quiet_runner.fetch(parts[0])] if is_single else []

    @property
    def n_passes(self) -> int:
        return self._count[0]

    def count_pass(self) -> None:
        self._count[0] += 1

    def beside(self, parts: Sequence[Delayed]) -> "Resident[Any]":
        """Other results of the same runner, whose passes are counted with these."""
        other: Resident[Any] = Resident(self.quiet_runner, parts)
        other._count = self._count
        return other

    def total(self, name: str, function: Callable[[_Part], _T]) -> _T:
        """The sum of a function over the parts. Only the function and its results travel."""
        self.count_pass()
        if self._only:
            return function(*self._only)
        _, root = self.tasks(name, function)
        with large_inputs():
            total: _T = self.quiet_runner.fetch(root)
        return total

    def tasks(
        self, name: str, function: Callable[[_Part], _T], term: Callable[[_T], object] | None = None
    ) -> tuple[list[Delayed], Delayed]:
        """A task for each part's result, and one for the sum of the results or of a `term` of each.

        Each worker adds up its own terms first, so it sends one sum however many parts it has.
        """
        client, shared = self.quiet_runner.client, constant(f"{name}-input", function)
        everything: dict[str | None, list[int]] = {None: list(range(len(self.parts)))}
        shares = by_worker(client, self.parts) if client else everything
        results: dict[int, Delayed] = {}
        sums = []
        for worker, positions in shares.items():
            with preferring(worker):
                made = [task(name, call, shared, self.parts[i]) for i in positions]
                terms = [task(f"{name}-term", term, result) for result in made] if term else made
                sums.append(tree(f"{name}-sum", add_up, terms))
            results.update(zip(positions, made, strict=True))
        return [results[i] for i in sorted(results)], tree(f"{name}-total", add_up, sums)
