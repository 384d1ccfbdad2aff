"""Run the notebooks and store their outputs; with --quick, run them small and store nothing."""

import argparse
import os
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="reduced size, as CI runs them")
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all")
    arguments = parser.parse_args()
    os.environ["RCGRID_QUICK"] = "1" if arguments.quick else ""
    for path in arguments.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
        print(f"Running {path.name}", flush=True)
        notebook = nbformat.read(path, as_version=4)
        with tempfile.TemporaryDirectory() as folder:
            # Local sockets, where there are any, so that the kernel opens no port.
            local = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
            config = Config(KernelManager=local)
            NotebookClient(notebook, config=config, timeout=1800, record_timing=False).execute()
        if not arguments.quick:
            _drop_progress(notebook)
            nbformat.write(notebook, path)


def _drop_progress(notebook: nbformat.NotebookNode) -> None:
    """Standard error is not stored: it holds progress, and warnings with this computer's paths."""
    for cell in notebook.cells:
        for output in [each for each in cell.get("outputs", []) if each.get("name") == "stderr"]:
            if "Warning" in output.text:
                raise SystemExit(f"The notebook warned, so it was not stored:\n{output.text}")
            cell.outputs.remove(output)


if __name__ == "__main__":
    main()
