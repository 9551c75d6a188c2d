"""The released surface stays, and importing costs no more than it must."""

import ast
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import fracjax as fj

HERE = Path(__file__).parent


def imported_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines()[-1].split())


@pytest.mark.parametrize("release", sorted(HERE.glob("surface-*.txt")), ids=lambda path: path.stem)
def test_released_names_arguments_defaults_and_flags_stay(release):
    """At a release, `python tests/core/surface.py` prints the next such file."""
    now = set(runpy.run_path(str(HERE / "surface.py"))["surface"]())
    # An argument that was required may gain a default, since every call already passes it.
    now |= {re.sub(r"=.*\)$", ")", line) for line in now if line.endswith(")")}
    assert [line for line in release.read_text().splitlines() if line not in now] == []


def test_type_checkers_dir_and_a_star_import_see_the_same_names():
    tree = ast.parse(Path(fj.__file__).read_text())
    [block] = [node.body for node in tree.body if isinstance(node, ast.If)]
    checked, starred = {}, {}
    exec(ast.unparse(ast.Module(block, [])), {}, checked)
    exec("from fracjax import *", {}, starred)
    assert checked == starred
    assert [name for name in dir(fj) if not name.startswith("_")] == sorted(starred)
    assert not hasattr(fj, "fitt")


def test_the_citation_names_this_version():
    assert f"\nversion: {fj.__version__}\n" in (HERE.parents[1] / "CITATION.cff").read_text()


def test_the_help_needs_no_large_library():
    code = "from fracjax._cli import main; main(['--help']); main(['fit', '--help'])"
    assert not imported_by(code) & {"jax", "scipy", "pandas", "matplotlib"}


def test_a_fit_imports_nothing_that_it_does_not_need():
    unwanted = {"matplotlib", "numpyro", "arviz", "fracjax._reader", "fracjax.explicit"}
    assert not imported_by("from fracjax import fit, models") & unwanted
