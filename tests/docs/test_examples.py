"""The examples in the README, the manual and the docstrings run, and their links lead somewhere."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import jax
import pytest
from matplotlib import pyplot

import fracjax as fj

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NAMES = [found.name for found in pkgutil.walk_packages(fj.__path__, "fracjax.")]
MODULES = [importlib.import_module(name) for name in NAMES if "__main__" not in name]
DOCSTRINGS = [test for m in MODULES for test in doctest.DocTestFinder().find(m) if test.examples]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.fixture
def as_a_user(tmp_path, monkeypatch):
    """An empty folder, and JAX in its default precision."""
    monkeypatch.chdir(tmp_path)
    with jax.enable_x64(False):
        yield
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.filterwarnings("error::fracjax.DataWarning")
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_examples_of_a_page_run_in_order_without_warnings(page, as_a_user):
    names = {}
    for number, block in enumerate(blocks(page), 1):
        exec(compile(block, f"{page.name}, example {number}", "exec"), names)
    assert names["fj"] is fj


@pytest.mark.parametrize("test", DOCSTRINGS, ids=lambda test: test.name)
def test_a_docstring_prints_what_it_shows(test, as_a_user, rounded_products):
    assert doctest.DocTestRunner().run(test).failed == 0
    assert rounded_products == []


def test_every_public_function_has_an_example():
    """So the test above calls each of them, and reads the programs that it lowers."""
    spaces = fj, fj.malliavin, fj.explicit
    public = [getattr(space, name) for space in spaces for name in space.__all__]
    functions = [each for each in public if inspect.isfunction(each)]
    assert [each.__name__ for each in functions if ">>>" not in each.__doc__] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text("utf-8"), flags=re.S)
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page_and_the_reference_every_name():
    readme, reference = (
        (ROOT / name).read_text("utf-8") for name in ("README.md", "docs/reference.md")
    )
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
    assert [name for name in fj.__all__ if not re.search(rf"`(fj\.)?{name}\b", reference)] == []
