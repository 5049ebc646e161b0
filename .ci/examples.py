"""Run the code in the README and the docs, and the notebooks at a small size."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parent.parent


def run_page(page: Path) -> None:
    """Its Python blocks as one script, then its dask-crossed commands, in an empty folder.

    Each of its text blocks must be among what they print.
    """
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    script = "\n".join(code for language, code in blocks if language == "python")
    commands = [code for kind, code in blocks if kind == "sh" and code.startswith("dask-crossed")]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "page.py").write_text(script, encoding="utf-8")
        printed = "".join(
            subprocess.check_output(command, cwd=folder, encoding="utf-8")
            for command in ([sys.executable, "page.py"], *(["bash", "-ec", c] for c in commands))
        )
    for kind, shown in blocks:
        if kind == "text" and " ".join(shown.split()) not in " ".join(printed.split()):
            raise SystemExit(f"{page.name} shows\n{shown}\nbut prints\n{printed}")


def run_notebook(path: Path) -> None:
    """Run it without touching the file, which must hold the output of a whole run."""
    notebook = nbformat.read(path, as_version=4)
    if not all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code"):
        raise SystemExit(f"{path.name} was saved without its output.")
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": path.parent}}).execute()


if __name__ == "__main__":
    os.environ["QUICK"] = "1"
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        run_page(page)
        print("ran", page.name, flush=True)
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        run_notebook(path)
        print("ran", path.name, flush=True)
