"""The commands' arguments and help. The help must come without importing JAX, SciPy or pandas."""

import argparse
import difflib
import re
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, NoReturn

from fracjax import __version__
from fracjax._cli import values
from fracjax._core.errors import InputError, unknown

_OVERVIEW = """\
examples:
  fracjax demo
  fracjax fit prices.csv --value Close --dt 1/252 --model geometric --plot fit.png
  fracjax hurst prices.csv --value Close --log

Run fracjax COMMAND --help for a command's options. The exit status is 0, or 1 for
a fit that did not converge, or 2 for bad input."""

_MODELS = """\
models (each also has the parameter hurst):
  ou             dY = rate (mean - Y) dt + sigma dB          any dimension
  fbm            dY = velocity dt + sigma dB                 any dimension
  geometric      dY = mu Y dt + sigma Y dB
  linear_growth  dY = mu Y dt + sigma dB
  cir            dY = rate (mean - Y) dt + sigma sqrt(Y) dB
  double_well    dY = (a Y - b Y^3) dt + sigma dB
  coupled_ou     dY1 = -alpha Y2 dt + beta dB1,  dY2 = -beta Y1 dt + beta dB2
  rough_volatility
                 returns of standard deviation exp(X), for a hidden X that follows ou
  file.py:name   your own fracjax.Model, or a function that returns one

A VALUE is a number (0.5, 1/252), a vector (1,2) or a matrix ('[[1,0],[0,1]]')."""

_FIT = """\
examples:
  fracjax fit vix.csv --log --dt 1/252 --model ou --plot fit.png
  fracjax fit prices.csv --value Close --dt 1/252 --model geometric --fix hurst=0.6
  fracjax fit spots.csv --value POSITION_X --value POSITION_Y --id TRACK_ID \\
      --model fbm --measurement-noise --exposure 0.03
  fracjax fit tracks.csv --value x --value y --id track --dt 0.01 --model fbm \\
      --measurement-noise --regimes 2 --by-regime sigma --table by_track.csv"""

_HURST = """\
examples:
  fracjax hurst prices.csv --value Close --log
  fracjax hurst returns.csv --increments --method whittle --window 250 > rolling.csv"""

_SIMULATE = """\
example:
  fracjax simulate --model ou --set rate=1 mean=0 sigma=0.5 hurst=0.7 \\
      --y0 0 --dt 0.1 -n 1000 | fracjax fit - --model ou"""


class _Parser(argparse.ArgumentParser):
    """A parser whose errors are one line. It refuses abbreviations, which new flags break."""

    def __init__(self, **options: Any) -> None:
        layout = partial(argparse.RawDescriptionHelpFormatter, max_help_position=26)
        super().__init__(formatter_class=layout, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        message = message.removeprefix("argument ").rstrip(".")
        end = "" if message.endswith("?") else "."
        raise InputError(f"{message[0].upper()}{message[1:]}{end} See {self.prog} --help.")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the arguments of one command, or raise an `InputError` that names the mistake."""
    parser = _Parser(
        prog="fracjax",
        description="Estimate equations driven by fractional Brownian motion.",
        epilog=_OVERVIEW,
    )
    parser.add_argument("--version", action="version", version=f"fracjax {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, usage: str, text: str, *notes: str) -> argparse.ArgumentParser:
        about = f"{text[0].upper()}{text[1:]}."
        usage, epilog = f"fracjax {name} {usage}", "\n\n".join(notes)
        return commands.add_parser(name, usage=usage, help=text, description=about, epilog=epilog)

    command("demo", "", "repeat the S&P 500 study of Chronopoulou and Tindel")
    text = "estimate a model's parameters, H included, from a file"
    _add_fit(command("fit", "FILE --model MODEL [options]", text, _MODELS, _FIT))
    text = "estimate H alone, for a series without mean reversion"
    _add_hurst(command("hurst", "FILE [options]", text, _HURST))
    usage = "--model MODEL --set NAME=VALUE... --y0 Y --dt DT -n N [options]"
    _add_simulate(command("simulate", usage, "write a model's paths as CSV", _MODELS, _SIMULATE))

    if not argv:
        raise InputError(f"Name a command: {', '.join(commands.choices)}. Try fracjax demo.")
    if argv[0] not in commands.choices and not argv[0].startswith("-"):
        raise unknown("command", argv[0], commands.choices)
    _check_flags(parser, commands.choices, argv)
    return parser.parse_args(_join_negatives(argv))


def _add_fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_model(parser, "the number of value columns")
    text = "the time between rows, such as 1/252; it replaces the file's times"
    add("--dt", type=values.time_step, help=text)
    add_pairs = partial(add, type=values.assignment, action="append", metavar="NAME=VALUE")
    text = "hold a parameter, or an entry such as 'sigma[0]', at a value; repeatable"
    add_pairs("--fix", default=[], help=text)
    add_pairs("--init", default=[], help="start a parameter at a value; repeatable")
    text = "full, the joint likelihood (default); or the paper's malliavin, conditional, pairwise"
    add("--method", type=_fit_method, default="full", metavar="M", help=text)
    text = "errors and intervals that survive clustered volatility and heavy tails"
    add("--robust", action="store_true", help=text)
    text = "also give the posterior under weak priors, the better answer for a short series"
    add("--posterior", action="store_true", help=text)
    _add_seed(parser)
    add("--json", action="store_true", help="print JSON in place of the report")
    add("--plot", metavar="OUT.png", help="save a picture of the fit: .png, .pdf, .svg or .jpg")
    add("--save", metavar="FILE", help="save the fit with its data, as JSON for fracjax.load")
    _add_regimes(parser)
    _add_measurement(parser)
    _add_reader(parser)


def _add_regimes(parser: argparse.ArgumentParser) -> None:
    text = "These need --method full, and --switching a linear model."
    add = parser.add_argument_group("paths that differ or switch", text).add_argument
    add_names = partial(add, type=values.parameter_name, nargs="+", action="extend", metavar="NAME")
    text = "the number of kinds of motion, such as bound and free; each path is of one kind"
    add("--regimes", type=values.whole(1), metavar="K", help=text)
    add_names("--by-regime", default=[], help="the parameters that differ between the regimes")
    text = "the parameters of which each path, or with --switching each segment, has its own value"
    add_names("--by-path", default=[], help=text)
    text = "a path may change its regime as it goes (default: between two regimes)"
    add("--switching", action="store_true", help=text)
    text = "the cell or subject of each path; the errors count these, not paths, as independent"
    add("--clusters", metavar="COL", help=text)
    text = "save the regime and parameters of each path, or with --switching each segment, as CSV"
    add("--table", metavar="FILE", help=text)


def _add_measurement(parser: argparse.ArgumentParser) -> None:
    text = "These need --method full, and --stationary and --exposure a linear model."
    group = parser.add_argument_group("how the data were measured", text)
    add, either = group.add_argument, group.add_mutually_exclusive_group().add_argument
    text = "the process has run for ever (the default for a linear model with observe)"
    either("--stationary", dest="start", action="store_const", const="stationary", help=text)
    text = "the noise starts at each path's first time (the default for other models)"
    either("--no-stationary", dest="start", action="store_const", const="first", help=text)
    text = "each value is the mean over the time T that ends at its row, as behind a shutter"
    add("--exposure", type=values.fraction, metavar="T", help=text)
    text = "also estimate noise, the size of independent errors on the values"
    add("--measurement-noise", action="store_true", help=text)
    add_columns = partial(add, action="append", metavar="COL")
    text = "the known standard deviations of the values; once for all, or once for each --value"
    add_columns("--errors", default=[], help=text)
    text = "a known input of the model; NAME=COL if its column has another name; repeatable"
    add_columns("--covariate", type=values.named_column, default=[], help=text)


def _add_hurst(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    text = "the values are the noise itself, such as returns, and not a path"
    add("--increments", action="store_true", help=text)
    text = "ml (maximum likelihood, the default), whittle (faster), variations or rs"
    add("--method", type=_hurst_method, default="ml", metavar="M", help=text)
    text = "estimate over every run of N rows, and print a CSV table"
    add("--window", type=_hurst_window, metavar="N", help=text)
    text = "with --window, move N rows from one window to the next (default: 1)"
    add("--step", type=values.whole(1), metavar="N", help=text)
    add("--json", action="store_true", help="print JSON")
    _add_reader(parser)


def _add_simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_model(parser, "the length of --y0")
    text = "every parameter, hurst included; noise=VALUE adds measurement noise"
    add_pairs = partial(add, type=values.assignment, action="extend", metavar="NAME=VALUE")
    add_pairs("--set", nargs="+", default=[], help=text)
    add("--y0", type=values.array, required=True, metavar="Y", help="the state at time 0")
    add("--dt", type=values.time_step, required=True, help="the time step, such as 0.1 or 1/252")
    add(
        "-n", type=values.whole(1), required=True, help="the number of steps; a path has N + 1 rows"
    )
    add("--paths", type=values.whole(1), metavar="N", help="draw N paths, numbered in a column")
    _add_seed(parser)
    add("--output", metavar="OUT.csv", help="write to this file, not to standard output")


def _add_model(parser: argparse.ArgumentParser, dim: str) -> None:
    parser.add_argument(
        "--model", required=True, help="a name from the list below, or file.py:name"
    )
    text = f"the dimension of ou or fbm (default: {dim})"
    parser.add_argument("--dim", type=values.whole(1), metavar="M", help=text)


def _add_seed(parser: argparse.ArgumentParser) -> None:
    text = "the seed of the random numbers (default: 0)"
    parser.add_argument("--seed", type=values.whole(0), default=0, metavar="N", help=text)


def _add_reader(parser: argparse.ArgumentParser) -> None:
    text = "a table as it was saved (text, a workbook or Parquet), or - for standard input"
    parser.add_argument("file", metavar="FILE", help=text)
    text = "COL is a name in any case, or a position from 0. What is evident may be left out."
    group = parser.add_argument_group("reading the file", text)
    add = group.add_argument
    add("--value", action="append", metavar="COL", help="the values; repeat for each coordinate")
    either = group.add_mutually_exclusive_group().add_argument
    text = "the dates or times; repeat for year, month, day and so on"
    either("--time", action="append", metavar="COL", help=text)
    text = "take the rows in file order, without times"
    either("--no-time", dest="time", action="store_const", const=False, help=text)
    either = group.add_mutually_exclusive_group().add_argument
    text = "the column that tells paths apart; repeat if that takes several, such as cell and track"
    either("--id", action="append", metavar="COL", help=text)
    either(
        "--no-id", dest="id", action="store_const", const=False, help="read all rows as one path"
    )
    add("--log", action="store_true", help="take the logarithm of the values")
    text = "leave out the empty rows of Saturdays and Sundays, to count trading time"
    add("--skip-weekends", action="store_true", help=text)
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="how to read dates such as 01/02/03")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: '.' or ','")
    text = "a marker of missing values, such as -999; repeatable"
    add("--missing", action="append", default=[], metavar="TEXT", help=text)
    add("--repeated", choices=["first", "last", "mean"], help="what to keep if rows share a time")
    add("--sheet", metavar="NAME", help="a workbook's sheet or a zip's file, by name or position")
    text = "read only these lines, header included, such as 5-120, or 5- to the end"
    add("--lines", type=values.line_range, metavar="FIRST-LAST", help=text)


def _fit_method(text: str) -> str:
    from fracjax._likelihoods.select import METHODS

    return _among(METHODS, text)


def _hurst_method(text: str) -> str:
    from fracjax._hurst import METHODS

    return _among(METHODS, text)


def _hurst_window(text: str) -> int:
    from fracjax._hurst import MIN_STEPS

    return values.whole(MIN_STEPS + 1)(text)


def _among(methods: Collection[str], text: str) -> str:
    if text not in methods:
        raise argparse.ArgumentTypeError(str(unknown("method", text, methods)))
    return text


def _check_flags(
    top: argparse.ArgumentParser,
    commands: Mapping[str, argparse.ArgumentParser],
    argv: Sequence[str],
) -> None:
    """Suggest the nearest flag. argparse would first complain of the one that is then missing."""
    parser = commands.get(argv[0], top)
    known = _flags(parser)
    for word in argv[: argv.index("--")] if "--" in argv else argv:
        if re.match(r"--\w", word) and (flag := word.partition("=")[0]) not in known:
            if owners := [name for name, other in commands.items() if flag in _flags(other)]:
                parser.error(f"{flag} is an option of fracjax {' and '.join(owners)} only")
            nearest = difflib.get_close_matches(flag.lower(), known, n=1)
            parser.error(
                f"Unknown option {flag}." + "".join(f" Did you mean {f}?" for f in nearest)
            )


def _flags(parser: argparse.ArgumentParser) -> list[str]:
    return [flag for flag in parser._option_string_actions if flag.startswith("--")]


def _join_negatives(argv: Sequence[str]) -> list[str]:
    """Rewrite `--y0 -1e-3` as `--y0=-1e-3`, since argparse would take the number for a flag."""
    joined: list[str] = []
    for word in argv:
        if joined and re.fullmatch(r"--\w[\w-]*", joined[-1]) and re.match(r"-\.?\d", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
