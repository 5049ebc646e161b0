"""Refusing a cluster that has another release of this package, or none.

Tasks name our functions by their modules, and a worker that cannot import one shuts down.
"""

import math
import time
from collections.abc import Mapping
from pkgutil import resolve_name
from weakref import WeakKeyDictionary

from distributed import Client

from dask_crossed import __version__
from dask_crossed.errors import run_error

# Asked through the standard library, since nothing of ours may be there to ask.
_QUESTION = resolve_name, "dask_crossed:__version__"


class _Known:
    """Who has this release. A worker's folder tells it from an earlier one at its address."""

    def __init__(self) -> None:
        self.scheduler = False
        self.workers: set[tuple[str, str]] = set()
        self.checked = -math.inf


_KNOWN: WeakKeyDictionary[Client, _Known] = WeakKeyDictionary()


def check_releases(client: Client, max_age: float = 0.0) -> None:
    """Ask whoever has not answered yet, unless a check passed within `max_age` seconds."""
    known = _KNOWN.setdefault(client, _Known())
    if time.monotonic() - known.checked < max_age:
        return
    known.checked = -math.inf
    if not known.scheduler:
        try:
            answer = client.run_on_scheduler(*_QUESTION)
        except (ImportError, AttributeError) as error:
            answer = error
        _refuse_others({"the scheduler": answer})
        known.scheduler = True
    workers = client.scheduler_info(n_workers=-1)["workers"]
    present = {(address, worker["local_directory"]) for address, worker in workers.items()}
    if new := dict(present - known.workers):
        answers = client.run(*_QUESTION, workers=list(new), on_error="return")
        _refuse_others({f"the worker at {address}": x for address, x in answers.items()})
        present -= {(at, folder) for at, folder in new.items() if answers.get(at) != __version__}
    known.workers, known.checked = present, time.monotonic()


def _refuse_others(answers: Mapping[str, object]) -> None:
    """Any other failure to answer is that of a worker which was lost meanwhile."""
    others = [
        (who, f"release {answer}" if isinstance(answer, str) else "no dask_crossed")
        for who, answer in sorted(answers.items())
        if isinstance(answer, str | ImportError | AttributeError) and answer != __version__
    ]
    if others:
        who, what = others[0]
        more = f" ({len(others)} workers differ)" if others[1:] else ""
        raise run_error(
            f"This is dask_crossed {__version__}, but {who} has {what}{more}. Install one release "
            "here, on the scheduler and on every worker, and restart them."
        )
