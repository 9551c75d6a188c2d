"""What the command leaves on disk, and its documentation."""

import re
import shlex
from pathlib import Path

import pytest

from fracjax._cli import COMMANDS
from fracjax._cli.parser import parse
from fracjax._core.files import whole_file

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
