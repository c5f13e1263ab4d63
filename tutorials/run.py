"""Run the tutorials in a Jupyter kernel, and save them with their outputs in `_build`."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jupytext
from nbclient import NotebookClient

FOLDER = Path(__file__).parent


def main() -> None:
    """Run those whose names start with one of the arguments, or all of them."""
    (FOLDER / "_build").mkdir(exist_ok=True)
    for path in sorted(FOLDER.glob("[0-9]*.md")):
        if path.name.startswith(tuple(sys.argv[1:] or [""])):
            notebook, start = jupytext.read(path), time.perf_counter()
            with tempfile.TemporaryDirectory() as scratch:
                client = NotebookClient(notebook, resources={"metadata": {"path": scratch}})
                client.execute(stderr=subprocess.DEVNULL)  # cell errors arrive as messages
            jupytext.write(notebook, FOLDER / "_build" / f"{path.stem}.ipynb")
            print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
