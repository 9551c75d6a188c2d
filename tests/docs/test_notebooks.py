"""The notebooks are stored executed, small and portable. `notebooks/refresh.py` stores them."""

import json
import re
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[2] / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
MACHINE_PATH = re.compile(
    r"(?<![\w.])/(home|Users|root|opt|usr|var|tmp|work|private|mnt)/|[A-Z]:\\\\[A-Z]|site-packages"
)

pytestmark = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def cells(path, kind):
    found = json.loads(path.read_text("utf-8"))["cells"]
    return [cell for cell in found if cell["cell_type"] == kind]


def test_a_notebook_was_run_in_order_and_shows_its_results(path):
    code = cells(path, "code")
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    outputs = [output for cell in code for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [o for o in outputs if o["output_type"] == "error" or o.get("name") == "stderr"]
    assert all(cell["outputs"] for cell in code if "print(" in "".join(cell["source"]))


def test_a_notebook_is_small_and_holds_nothing_of_the_machine(path):
    assert path.stat().st_size < 400_000
    without_pictures = re.sub(r'"image/png": ".*"', "", path.read_text("utf-8"))
    assert not MACHINE_PATH.search(without_pictures)
    assert all(set(cell["metadata"]) <= {"tags"} for cell in cells(path, "code"))


def test_the_links_of_a_notebook_lead_to_files(path):
    prose = "".join(line for cell in cells(path, "markdown") for line in cell["source"])
    links = re.findall(r"\]\((?!http)([^)#]+)", prose)
    assert [link for link in links if not (FOLDER / link).exists()] == []
