"""Sentences that either estimator may have to say."""

from collections.abc import Iterator, Mapping

FEW_LEVELS = 30


def on_dropped(count: int, lacking: str) -> Iterator[str]:
    """If records were left out."""
    if count:
        records, were = ("record", "was") if count == 1 else ("records", "were")
        yield f"{count:,} {records} with {lacking} {were} dropped."


def on_few_levels(n_levels: Mapping[str, int]) -> Iterator[str]:
    """If variances rest on few levels."""
    few = [f"of {name}, only {count}" for name, count in n_levels.items() if count < FEW_LEVELS]
    if few:
        rough = (
            "their variances and the errors of those are"
            if few[1:]
            else "its variance and that variance's standard error are both"
        )
        yield f"There are few levels {', and '.join(few)}, so {rough} rough."
