"""Each mistake gets one line that names the cause, and exit status 2."""

import re
from pathlib import Path

import numpy as np
import pytest

from fracjax._cli import COMMANDS
from fracjax._cli.messages import in_shell
from fracjax._core.faults import Option

WALK = np.random.default_rng(0).standard_normal(30).cumsum().round(3).tolist()
SET = "--set rate=1 mean=0 sigma=1 hurst=0.7"


def table(values):
    return "t,y\n" + "".join(f"{100 + row},{value}\n" for row, value in enumerate(values))


@pytest.mark.parametrize("command", ["fit - --model ou", "hurst -"])
@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        (table([1.5] * 30), "", "constant"),
        (table(WALK[:2]), "", "Too few|too short|at least"),
        (table([*WALK, "inf"]), "", "(?i)line 32.*infinite|infinite.*line 32"),
        (table([*WALK[:9], "oops", *WALK]), "", "oops"),
        ("", "", "empty"),
        (table(WALK), "--value yy", "Did you mean 'y'"),
        (table([1, 2, -3, 4]), "--log", "has -3 at time 102"),
        (table(WALK) + "100,5\n", "", "--repeated"),
        ("t,a,b\n1,2.5,3.1\n2,2.1,3.7\n3,2.9,3.2\n", "", "--value"),
        ("date,y\n01/02/2020,1\n03/05/2020,2\n04/06/2020,4\n", "", "--date-order"),
        (table(WALK), "--skip-weekends", "needs dates"),
        ("date,y\n2024-01-05,1\n2024-01-06,2\n", "--skip-weekends", "first on 2024-01-06"),
    ],
)
def test_faulty_data(run, command, text, flags, cause):
    line = run(f"{command} {flags}", text).refusal()
    assert re.search(cause, line)
    assert not re.search(r"\b[a-z_]+=", line), "advice names flags, not Python's keywords"


def test_a_name_that_looks_like_a_keyword_stays_as_it_is(run):
    line = run("hurst -", "t,dt= x,{id= y}\n1,2.5,3.1\n2,2.1,3.7\n").refusal()
    assert "'dt= x', '{id= y}'. Name one or more with --value, such as --value 'dt= x'." in line


@pytest.mark.parametrize(
    ("option", "flags"),
    [
        (Option("time", 0), "--time 0"),
        (Option("time", False), "--no-time"),
        (Option("missing", ["a b", -99, "-x"]), "--missing 'a b' --missing -99 --missing=-x"),
        (Option("fixed", {"hurst": 0.5}), "--fix hurst=0.5"),
        (Option("start", "stationary"), "--stationary"),
        (Option("substeps"), "substeps (in Python)"),
    ],
)
def test_options_as_flags(option, flags):
    assert in_shell(option) == flags


@pytest.mark.parametrize(
    ("text", "flag"),
    [
        (table(WALK) + "Track B\n1,2\n", "--lines 1-31"),
        (table([*WALK, "no trade"]), "--missing 'no trade'"),
        (table(f"{y},{y}" for y in WALK).replace("t,y", "t,Adj Close,z"), "--value 'Adj Close'"),
    ],
    ids=["lines", "missing", "value"],
)
def test_the_advice_can_be_pasted(run, text, flag):
    assert flag in run("hurst -", text).refusal()
    assert run(f"hurst - --json {flag}", text).json()["input"]["span"] == [100, 129]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "Name a command"),
        ("fitt", "Did you mean 'fit'"),
        ("fit -", "required: --model"),
        ("fit absent.csv --model ou", "Cannot open 'absent.csv'"),
        ("fit - --modle ou", "Did you mean --model"),
        ("fit - --model ou --increments", "option of fracjax hurst"),
        ("fit - --model geometrik", "Did you mean 'geometric'"),
        ("fit - --model ou --no-time --value y", "step of 1 is never assumed"),
        ("fit - --model ou --dt 0", "must be positive"),
        ("fit - --model ou --dt 1/0", "not a number"),
        ("fit - --model ou --fix husrt=0.6", "in --fix: 'husrt'. Did you mean 'hurst'"),
        ("fit - --model ou --init Sigma=1", "Did you mean 'sigma'"),
        ("fit - --model ou --fix hurst", "not NAME=VALUE"),
        ("fit - --model ou --fix hurst=1.5", "between 0 and 1"),
        ("fit - --model ou --fix hurst=0.6 --fix hurst=0.7", "twice"),
        ("fit - --model ou --method maliavin", "Did you mean 'malliavin'"),
        ("fit - --model cir", "outside the model's domain.*at time 101"),
        ("fit - --model coupled_ou", "2 coordinate.*1 column"),
        ("fit - --model double_well --stationary", "--stationary needs a linear"),
        ("fit - --model ou --plot fit.txt", "ending in .png"),
        ("fit - --model ou --plot absent/fit.png", "folder does not exist"),
        ("fit - --model absent.py:model", "no model file"),
        ("hurst - --window 100", "longer than the data"),
        ("hurst - --lines 9-3", "not a range of lines"),
        ("hurst - --step 5", "Give --window"),
        ("simulate --model ou --set rate=1 --y0 0 --dt 1 -n 5", "Add --set mean=... sigma"),
        (f"simulate --model ou {SET} rat=1 --y0 0 --dt 1 -n 5", "Did you mean 'rate'"),
        (f"simulate --model ou {SET} --y0 0 -n 5", "required: --dt"),
        (f"simulate --model ou {SET} --y0 inf --dt 1 -n 5", "not a number"),
        (f"simulate --model cir {SET.replace('=0 ', '=1 ')} --y0 -1 --dt 1 -n 5", "domain"),
        (f"simulate --model ou {SET} --y0 0 --dt 1 -n 1e12", "limit.*5,000,000"),
        (f"simulate --model ou {SET} --y0 0 --dt 1 -n 1000 --paths 1e9", "limit of 4 GB"),
        (f"simulate --model ou {SET} --y0 0 --dt 1 -n 5 --dim 1e6", "limit of 100"),
    ],
)
def test_faulty_arguments(run, line, cause):
    assert re.search(cause, run(line, table(WALK)).refusal())


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("model = (", "mine.py, line 2: SyntaxError"),
        ("model = 1 / 0", "mine.py, line 2: ZeroDivisionError"),
        ("raise SystemExit(0)", "mine.py, line 2: SystemExit"),
        ("", "defines no model"),
        ("model = 3", "not a fracjax.Model"),
        ("def model(size): ...", "needs arguments"),
        ("modle = fj.models.ou()", "Did you mean 'modle'"),
        ("model = fj.Model(lambda t, y, p: p['b'], lambda t, y, p: 1.0, {'a': 1})", "line 2.*'b'"),
    ],
)
def test_faulty_model_files(run, source, cause):
    Path("mine.py").write_text(f"import fracjax as fj\n{source}\n")
    assert re.search(cause, run("fit - --model mine.py:model", table(WALK)).refusal())


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [(KeyboardInterrupt(), 130, ""), (BrokenPipeError(), 141, ""), (KeyError(1), 3, "KeyError")],
)
def test_other_endings_show_no_traceback(run, monkeypatch, error, status, message):
    def fail(args):
        raise error

    monkeypatch.setitem(COMMANDS, "demo", fail)
    done = run("demo")
    assert done.status == status
    assert len(done.err.splitlines()) == bool(message)
    assert message in done.err
