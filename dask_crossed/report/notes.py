"""Sentences that either estimator may have to say."""

from collections.abc import Iterator

_FEW_LEVELS = 30


def on_dropped(count: int, lacking: str) -> Iterator[str]:
    """If records were left out."""
    if count:
        records, were = ("record", "was") if count == 1 else ("records", "were")
        yield f"{count:,} {records} with {lacking} {were} dropped."


def on_few_levels(name: str, count: int) -> Iterator[str]:
    """If a variance rests on few levels."""
    if count < _FEW_LEVELS:
        yield (
            f"There are few levels of {name}, only {count}, so its variance and that variance's "
            "standard error are both rough."
        )
