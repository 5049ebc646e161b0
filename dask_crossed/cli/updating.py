"""The subcommand `update`."""

from typing import Any

from dask_crossed.cli import actions
from dask_crossed.errors import CrossedError
from dask_crossed.store import folders


def update(path: str, paths: tuple[str, ...], given: dict[str, Any]) -> None:
    """Load, update, save and print."""
    target, options = given["save"], given["storage_options"]
    actions.check_printing(given)
    with actions.connected(given["scheduler"]):
        held = folders.check_target(target, options)
        old = actions.mixed_model(path, "update", given)
        if given["exponentiate"]:  # a refusal after the save would pass for a failed update
            old.summary(exponentiate=True)
        new = old.update(actions.input_files(paths, given), progress=given["progress"])
        if folders.check_target(target, options) != held:
            raise CrossedError(
                f"Another job has saved to {target} since this one began, and saving would lose "
                "its work. Nothing was changed. Run this update again."
            )
        new.save(target, metadata=new.metadata | (given["metadata"] or {}), storage_options=options)
        actions.print_model(new, given)
