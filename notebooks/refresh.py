"""Run the notebooks, and store them with their outputs.

    python notebooks/refresh.py                   # all of them
    python notebooks/refresh.py notebooks/4-*     # some of them
    python notebooks/refresh.py --check           # run them, but write nothing

A stored notebook has small pictures, and no progress bars, timings or paths of this machine. A run
fails if a cell raises an error, or if fracjax warns in a cell that does not have the tag "warns".
"""

import argparse
import base64
import io
import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from PIL import Image
from traitlets.config import Config

LARGEST = 400_000
"""The bytes that a stored notebook may take, which keeps it quick to open and to clone."""

COLOURS = 64
"""The colours in a picture. Fewer would show in thin lines, and more would take more bytes."""

METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}

SETUP = """\
%matplotlib inline
import warnings

import matplotlib

matplotlib.rcParams.update({"figure.dpi": 80, "figure.figsize": (7, 4)})
matplotlib.rcParams["date.converter"] = "concise"


def _show_without_path(message, category, *place):
    if category.__module__.startswith("fracjax"):
        print(f"{category.__name__}: {message}")


warnings.showwarning = _show_without_path
"""
"""Runs before a notebook's first cell, and is not stored."""

WARNING = re.compile(r"^(?:Data|Convergence)Warning: .*", re.MULTILINE)


def execute(notebook):
    """Run the cells in a new kernel and an empty folder, and put their outputs in `notebook`."""
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SETUP))
    with tempfile.TemporaryDirectory() as folder:
        # A socket file keeps the kernel off the network. Windows has none.
        socket = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
        client = NotebookClient(notebook, record_timing=False, config=Config(KernelManager=socket))
        client.execute(cwd=folder)
    del notebook.cells[0]
    notebook.metadata = nbformat.from_dict(METADATA)
    for number, cell in enumerate(code_cells(notebook), 1):
        cell.execution_count, cell.outputs = number, tidied(cell.outputs, number)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def tidied(outputs, number):
    """The outputs of cell `number` without progress bars, and with smaller pictures."""
    kept = []
    for output in outputs:
        data = output.get("data", {})
        if output.get("name") == "stderr" or "application/vnd.jupyter.widget-view+json" in data:
            continue
        if "image/png" in data:
            data["image/png"] = with_few_colours(data["image/png"])
        if "execution_count" in output:
            output.execution_count = number
        # Where the kernel cuts printed text into pieces differs from run to run.
        if kept and output.output_type == kept[-1].output_type == "stream":
            kept[-1].text += output.text
        else:
            kept.append(output)
    return kept


def with_few_colours(encoded):
    """A picture in base 64, as a PNG with a palette."""
    picture = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")
    file = io.BytesIO()
    picture.quantize(COLOURS, Image.Quantize.MAXCOVERAGE).save(file, "png", optimize=True)
    return base64.b64encode(file.getvalue()).decode()


def faults(notebook):
    """Why an executed notebook should not be stored, if there is a reason."""
    found = [
        f"Cell {cell.execution_count} has a {warning}"
        for cell in code_cells(notebook)
        if "warns" not in cell.metadata.get("tags", [])
        for output in cell.outputs
        for warning in WARNING.findall(output.get("text", ""))
    ]
    if (size := len(nbformat.writes(notebook).encode())) >= LARGEST:
        found.append(f"It takes {size:,} bytes, and the limit is {LARGEST:,}.")
    return found


def refresh(path, write):
    """Run one notebook, and return its faults. It is written only if it has none."""
    notebook = nbformat.read(path, as_version=4)
    try:
        execute(notebook)
    except CellExecutionError as error:
        return [str(error)]
    found = faults(notebook)
    if write and not found:
        nbformat.write(notebook, path)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all in this folder")
    parser.add_argument("--check", action="store_true", help="run them, but write nothing")
    args = parser.parse_args()
    failed = False
    for path in args.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
        before = os.times().children_user
        found = refresh(path, write=not args.check)
        seconds = os.times().children_user - before
        outcome = "FAILED" if found else "ran" if args.check else "stored"
        print(f"{path.name}: {outcome} after {seconds:.0f} CPU seconds", *found, sep="\n")
        sys.stdout.flush()
        failed = failed or bool(found)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
