"""What the command leaves on disk, and its documentation."""

import re
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest

from fracjax._cli import COMMANDS
from fracjax._cli.cache import persistent_cache
from fracjax._cli.output import whole_file
from fracjax._cli.parser import parse

PAGE = Path(__file__).parents[2] / "docs" / "command-line.md"


def test_an_interrupted_write_leaves_the_old_file_and_no_draft(tmp_path):
    target = tmp_path / "out.csv"
    target.write_text("old")
    with pytest.raises(KeyboardInterrupt), whole_file(str(target)) as file:
        file.write(b"half")
        file.flush()
        raise KeyboardInterrupt
    assert (list(tmp_path.iterdir()), target.read_text()) == ([target], "old")
    with whole_file(str(target)) as file:
        file.write(b"new")
    assert (list(tmp_path.iterdir()), target.read_text()) == ([target], "new")


def test_a_refused_simulation_writes_no_file(run):
    run("simulate --model ou --y0 0 --dt 1 -n 5 --output y.csv").refusal()
    assert not list(Path().iterdir())


@pytest.fixture
def cache_setting(monkeypatch, tmp_path):
    """Sets JAX's own cache folder, which starts unset, for the length of a test."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", raising=False)
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield lambda folder: jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_dir", before)


def cache_hits():
    """How often a command that compiles one new function finds it in the cache."""
    events = []

    def listen(event, **details):
        events.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        with persistent_cache():
            assert jax.jit(lambda x: 3 * x)(np.ones(2)).tolist() == [3, 3]
    finally:
        jax.monitoring.unregister_event_listener(listen)
    return events.count("/jax/compilation_cache/cache_hits")


def test_a_second_run_loads_its_programs_from_the_users_cache(cache_setting, tmp_path):
    assert [cache_hits(), cache_hits()] == [0, 1]
    assert list((tmp_path / "fracjax").iterdir())
    assert jax.config.jax_compilation_cache_dir is None


def test_jaxs_own_setting_comes_first(cache_setting, tmp_path):
    cache_setting(tmp_path / "chosen")
    assert [cache_hits(), cache_hits()] == [0, 1]
    assert [path.name for path in tmp_path.iterdir()] == ["chosen"]


def test_a_cache_folder_that_cannot_be_made_is_done_without(cache_setting, tmp_path):
    (tmp_path / "fracjax").touch()
    assert [cache_hits(), cache_hits()] == [0, 0]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_is_documented_and_every_example_parses(run, command):
    status, text, _ = run(f"{command} --help")
    page = PAGE.read_text()
    assert status == 0
    assert set(re.findall(r"--[a-z][\w-]+", text)) <= set(re.findall(r"--[a-z][\w-]+", page))
    shell = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)) + text.partition("example")[2]
    examples = re.findall(rf"fracjax ({command}\b[^|>\n]*)", shell.replace("\\\n", " "))
    assert examples
    for example in examples:
        assert parse(shlex.split(example)).command == command
