"""``python -m dask_crossed`` is the command ``dask-crossed``."""

from dask_crossed.cli.commands import main

if __name__ == "__main__":
    main(prog_name="dask-crossed")
