"""Running the command in this process, in an empty folder."""

import io
import json
import shlex
from typing import NamedTuple

import pytest

from fracjax._cli import main
from fracjax._data import sp500


class Run(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not JSON")

        return json.loads(self.out, parse_constant=refuse)

    def refusal(self):
        """The message, given that it is all the output: one line, with status 2."""
        assert (self.status, self.out) == (2, "")
        [line] = self.err.splitlines()
        assert line.startswith("fracjax: error: ")
        return line


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(line, stdin=""):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(stdin.encode())))
        return Run(main(shlex.split(line)), *capsys.readouterr())

    return run


@pytest.fixture
def prices(tmp_path):
    """The demo's first group as prices.csv. Fits of 51 prices share the demo's programs."""
    closes = sp500.groups()[0]
    closes.to_csv(tmp_path / "prices.csv")
    return closes
