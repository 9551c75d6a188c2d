"""The flags for parameters that differ between paths or segments, and the tables of such a fit."""

from argparse import Namespace

import pandas as pd

from fracjax._cli.data import Table
from fracjax._core.errors import InputError, unknown
from fracjax._model.model import Model, equation_of
from fracjax._model.variation import population, switching
from fracjax._results.fit import Fit
from fracjax._results.report import Report, number

_MEANINGS = {
    "paths": "paths is the chance that a path belongs to the regime.",
    "steps": "steps is the regime's share of all steps.",
    "dwell": "dwell is the mean time that a path stays in it.",
}


def check_flags(args: Namespace) -> None:
    """Refuse the flags that contradict one another, whatever the model and the data."""
    if (flag := _first_flag(args)) is None:
        return
    if args.method != "full":
        raise InputError(f"{flag} needs --method full, not --method {args.method}.")
    if args.switching and args.regimes == 1:
        raise InputError("--switching needs at least two regimes, not --regimes 1.")
    if args.by_regime and args.regimes is None and not args.switching:
        raise InputError("--by-regime needs the number of regimes, such as --regimes 2.")
    if not args.by_regime and (args.switching or (args.regimes or 1) > 1):
        raise InputError(
            f"{flag} needs the parameters that differ between the regimes, such as "
            "--by-regime sigma."
        )


def varied(model: Model, args: Namespace) -> Model:
    """The population or switching model that the flags ask for, or else `model` itself."""
    if (flag := _first_flag(args)) is None:
        return model
    if not equation_of(model).variation.is_pooled:
        raise InputError(
            f"The parameters of {args.model} already vary. Leave out {flag}, or name the model of "
            "one path."
        )
    _check_names("--by-regime", args.by_regime, model)
    _check_names("--by-path", args.by_path, model)
    if args.switching:
        count = args.regimes or 2
        return switching(model, regimes=count, by_regime=args.by_regime, by_segment=args.by_path)
    count = args.regimes or 1
    return population(model, regimes=count, by_regime=args.by_regime, by_path=args.by_path)


def report(by_regime: pd.DataFrame) -> Report:
    """`Fit.by_regime()` with a column for each regime, and standard errors in brackets."""
    names = [name for name in by_regime if f"{name}_stderr" in by_regime]
    if "dwell" in names:
        # A path that switches belongs to no one regime.
        names.remove("paths")
    rows = [["", *(f"regime {regime}" for regime in by_regime.index)]]
    rows += [[name, *map(_cell, by_regime[name], by_regime[f"{name}_stderr"])] for name in names]
    meanings = " ".join(_MEANINGS[name] for name in names if name in _MEANINGS)
    return Report("By regime, with standard errors in brackets", rows, [meanings])


def by_path_csv(result: Fit) -> str:
    """`Fit.by_path()` as CSV, with the ids of the paths in its first columns."""
    return result.by_path().to_csv(lineterminator="\n")


def segments_csv(result: Fit, table: Table) -> str:
    """`Fit.segments()` as CSV. If several columns name a path, they take the place of `path`."""
    segments = result.segments().set_index("path")
    if table.paths.nlevels > 1:
        segments.index = pd.MultiIndex.from_tuples(segments.index, names=table.paths.names)
    return segments.to_csv(lineterminator="\n")


def _first_flag(args: Namespace) -> str | None:
    """The flag that a message should name, or None if no parameter is to vary."""
    given = {
        "--switching": args.switching,
        "--regimes": args.regimes,
        "--by-regime": args.by_regime,
        "--by-path": args.by_path,
    }
    return next((flag for flag, value in given.items() if value), None)


def _check_names(flag: str, names: list[str], model: Model) -> None:
    known = equation_of(model).constraints
    for name in names:
        if name in known:
            continue
        if name == "noise":
            raise InputError(
                f"The measurement noise is the instrument's, and cannot be in {flag}. If it is "
                "known to differ between rows, give it with --errors."
            )
        raise unknown(f"parameter in {flag}:", name, known)


def _cell(value: float, stderr: float) -> str:
    error = "fixed" if stderr == 0 else f"{float(f'{stderr:.2g}'):g}"
    return f"{number(value, stderr)} ({error})"
