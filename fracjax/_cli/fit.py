"""`fracjax fit`: check the flags, read the file, fit, and write what was asked for."""

import os
import sys
from argparse import Namespace
from collections.abc import Mapping
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import PurePath

import pandas as pd

from fracjax._api.fit import fit
from fracjax._cli import data, measurement, regimes, timing
from fracjax._cli.account import announce
from fracjax._cli.messages import in_shell
from fracjax._cli.models import check_dim, model_file, using_model
from fracjax._cli.output import say, say_json
from fracjax._cli.values import by_name
from fracjax._core.errors import InputError
from fracjax._core.files import check_writable, whole_file
from fracjax._model.model import Model, equation_of
from fracjax._results.fit import Fit
from fracjax._results.posterior import Posterior
from fracjax._results.sampling import check_method

PICTURES = ("png", "pdf", "svg", "jpg", "jpeg")

NOT_CSV = ("gz", "json", "ods", "parquet", "tsv", "xls", "xlsx", "zip", *PICTURES)
"""Endings that promise another format than the one `--table` writes."""


@dataclass(frozen=True)
class _Findings:
    """A fit, and the results that are printed with it if the model or the flags call for them."""

    fit: Fit
    intervals: Mapping[str, object]
    by_regime: pd.DataFrame | None
    posterior: Posterior | None

    @property
    def converged(self) -> bool:
        return self.fit.converged and (self.posterior is None or bool(self.posterior.converged))

    def text(self) -> str:
        reports = [self.fit._report(full=True)]
        if self.by_regime is not None:
            reports.append(regimes.report(self.by_regime))
        if self.posterior is not None:
            reports.append(self.posterior._report())
        return "\n\n".join(report.text(in_shell) for report in reports)

    def facts(self) -> dict[str, object]:
        facts = {**self.fit.to_dict(), "conf_int": self.intervals}
        if self.by_regime is not None:
            facts["by_regime"] = self.by_regime.to_dict("list")
        if self.posterior is not None:
            facts["posterior"] = self.posterior._facts()
        return facts


def run(args: Namespace) -> int:
    """Run the command. The status is 1 if the fit or its posterior did not converge."""
    regimes.check_flags(args)
    if args.posterior:
        check_method(args.method)
    fixed, init = by_name("--fix", args.fix), by_name("--init", args.init)
    _check_targets(args)
    table = data.read(args, args.errors, [column for _, column in args.covariate], args.clusters)
    unit, width = timing.time_unit(table, args.dt), table.values.shape[1]
    dt = None if args.dt is None else float(args.dt)

    with using_model(args.model, args.dim or width) as base, data.rows_as_times(table):
        model = regimes.varied(base, args)
        _check_model(model, args, table)
        equation = equation_of(model)
        keywords, columns = measurement.keywords(args, table, equation.covariates)
        result = fit(
            model,
            table.values.set_axis(_value_names(table), axis=1) if args.log else table.values,
            dt=dt,
            method=args.method,
            fixed=fixed,
            init=init,
            key=args.seed,
            cov_type="robust" if args.robust else "model",
            clusters=table.clusters,
            **keywords,
        )
        # A profile can fail the fit, so the intervals come before anything that is written.
        intervals = result.conf_int()
        if args.save is not None:
            result.save(args.save)
        found = _Findings(
            fit=result,
            intervals=intervals,
            by_regime=result.by_regime() if equation.variation.regimes > 1 else None,
            posterior=result.posterior(key=args.seed) if args.posterior else None,
        )
        text = None if args.json else found.text()

    about = {"Time unit": unit + timing.time_advice(table, args.dt), **columns.account()}
    announce(table, about, aside=args.json)
    if text is None:
        read = {**table.facts, **columns._asdict(), "dt": dt, "time_unit": unit}
        read["clusters"] = None if table.clusters is None else table.clusters.name
        say_json({**found.facts(), "model": args.model, "input": read})
    else:
        say(text)
    # The table and the picture may trace a user's functions once more, and those may print.
    with redirect_stdout(sys.stderr):
        if args.table is not None:
            _save_table(result, model, table, args.table)
        if args.plot is not None:
            _save_plot(result, model, table, args)
    return 0 if found.converged else 1


def _check_targets(args: Namespace) -> None:
    """Refuse an output file that cannot be written, or that would replace another file in use."""
    if args.plot is not None and _ending(args.plot) not in PICTURES:
        raise InputError(
            f"--plot needs a name ending in .png, .pdf, .svg or .jpg, not {args.plot!r}."
        )
    if args.table is not None and (args.table == "-" or _ending(args.table) in NOT_CSV):
        raise InputError(
            f"--table writes a CSV file. Give it a name such as table.csv, not {args.table!r}."
        )
    in_use = {_real_path(args.file): "the data"}
    if (file := model_file(args.model)) is not None:
        in_use[_real_path(file)] = "the model"
    for flag, name in {"--save": args.save, "--plot": args.plot, "--table": args.table}.items():
        if name is None:
            continue
        check_writable(name)
        if (path := _real_path(name)) in in_use:
            raise InputError(f"{flag} would replace {in_use[path]} in {name!r}. Name another file.")
        in_use[path] = f"the output of {flag}"


def _check_model(model: Model, args: Namespace, table: data.Table) -> None:
    """Refuse a model that does not suit the flags or the data."""
    check_dim(model, args.model, args.dim)
    equation, width = equation_of(model), table.values.shape[1]
    if equation.observed_dim != width:
        has = "has" if equation.observation_kind == "state" else "observes"
        raise InputError(
            f"The model {args.model} {has} {equation.observed_dim} coordinate(s), but {width} "
            "column(s) were read. Give --value once for each coordinate."
        )
    if equation.variation.unit == "path" and table.facts["paths"] == 1:
        raise InputError(
            "The paths cannot differ, since the file was read as one. Name the column that tells "
            "them apart with --id. For regimes within one path, use --switching."
        )
    if args.table is not None and equation.variation.is_pooled:
        raise InputError(
            "--table lists the paths or segments of a fit in which they differ. Add --regimes, "
            "--by-path or --switching, or leave out --table."
        )


def _save_table(result: Fit, model: Model, table: data.Table, name: str) -> None:
    switches = equation_of(model).variation.unit == "segment"
    text = regimes.segments_csv(result, table) if switches else regimes.by_path_csv(result)
    with whole_file(name) as file:
        file.write(text.encode())


def _save_plot(result: Fit, model: Model, table: data.Table, args: Namespace) -> None:
    from matplotlib.figure import Figure

    from fracjax._plots import figure_size, name_axes

    names = _value_names(table)
    figure = result.plot(Figure(figure_size(len(names))))
    time = None
    if args.dt is not None and table.facts["time"] is not None and table.facts["paths"] == 1:
        time = f"time since {data.stamps(table.times[:1])[0]}, in the unit of --dt"
    # The pictures of models with regimes take their names from the data's columns.
    if (variation := equation_of(model).variation).is_pooled:
        name_axes(figure, names, time)
    elif variation.unit == "segment" and time is not None:
        figure.axes[-1].set_xlabel(time)
    with whole_file(args.plot) as file:
        figure.savefig(file, format=_ending(args.plot), dpi=130)


def _value_names(table: data.Table) -> list[str]:
    names = [name if isinstance(name, str) else f"column {name}" for name in table.facts["value"]]
    return [f"log {name}" for name in names] if table.facts["log"] else names


def _ending(name: str) -> str:
    return PurePath(name).suffix.lower().removeprefix(".")


def _real_path(name: str) -> str:
    return os.path.realpath(os.path.expanduser(name))
