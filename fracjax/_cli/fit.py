"""`fracjax fit`."""

import os
import sys
from argparse import Namespace
from contextlib import redirect_stdout
from pathlib import PurePath

from fracjax._api.fit import fit
from fracjax._cli import data, measurement
from fracjax._cli.messages import in_shell
from fracjax._cli.models import using_model
from fracjax._cli.output import say, say_json
from fracjax._cli.values import by_name
from fracjax._core.errors import InputError
from fracjax._core.files import check_writable, whole_file
from fracjax._model.model import equation_of
from fracjax._results.fit import Fit
from fracjax._results.sampling import check_method

PICTURES = ("png", "pdf", "svg", "jpg", "jpeg")


def run(args: Namespace) -> int:
    """Fit, report and plot. The status is 1 if the fit or its posterior did not converge."""
    if args.posterior:
        check_method(args.method)
    fixed, init = by_name("--fix", args.fix), by_name("--init", args.init)
    kind = None if args.plot is None else _picture_kind(args.plot)
    if args.save is not None:
        _check_target(args.save, args.file)
    table = data.read(args, args.errors, [column for _, column in args.covariate])
    unit, width = data.time_unit(table, args.dt), table.values.shape[1]
    dt = None if args.dt is None else float(args.dt)
    with using_model(args.model, args.dim or width) as model, data.rows_as_times(table):
        if args.dim not in (None, model.dim):
            raise InputError(f"The model {args.model} has {model.dim} coordinate(s): omit --dim.")
        equation = equation_of(model)
        if (seen := equation.observed_dim) != width:
            has = "has" if equation.observation_kind == "state" else "observes"
            raise InputError(
                f"The model {args.model} {has} {seen} coordinate(s), but {width} column(s) were "
                "read. Give --value once for each coordinate."
            )
        keywords, columns = measurement.keywords(args, table, equation.covariates)
        result = fit(
            model,
            table.values,
            dt=dt,
            method=args.method,
            fixed=fixed,
            init=init,
            key=args.seed,
            cov_type="robust" if args.robust else "model",
            **keywords,
        )
        intervals, summary = result.conf_int(), None if args.json else result._report(full=True)
        if args.save is not None:
            result.save(args.save)
        posterior = result.posterior(key=args.seed) if args.posterior else None
    advice = data.time_advice(table, args.dt)
    data.announce(
        table, {"Time unit": unit + advice, **measurement.account(columns)}, aside=args.json
    )
    if summary is None:
        facts = {**table.facts, **columns, "dt": dt, "time_unit": unit}
        found = {**result.to_dict(), "conf_int": intervals, "model": args.model, "input": facts}
        say_json(found if posterior is None else {**found, "posterior": posterior._facts()})
    else:
        say(summary.text(in_shell))
        if posterior is not None:
            say("\n" + posterior._report().text(in_shell))
    if kind is not None:
        _save_plot(result, table, args, kind)
    return 0 if result.converged and (posterior is None or posterior.converged) else 1


def _check_target(name: str, source: str) -> None:
    check_writable(name)
    if os.path.realpath(os.path.expanduser(name)) == os.path.realpath(os.path.expanduser(source)):
        raise InputError(f"--save would replace the data in {source!r}. Name another file.")


def _picture_kind(name: str) -> str:
    kind = PurePath(name).suffix.lower().removeprefix(".")
    if kind not in PICTURES:
        raise InputError(f"--plot needs a name ending in .png, .pdf, .svg or .jpg, not {name!r}.")
    check_writable(name)
    return kind


def _save_plot(result: Fit, table: data.Table, args: Namespace, kind: str) -> None:
    from matplotlib.figure import Figure

    from fracjax._plots import figure_size, name_axes

    names = [name if isinstance(name, str) else f"column {name}" for name in table.facts["value"]]
    # The band traces a user's functions once more, and they may print.
    with redirect_stdout(sys.stderr):
        figure = result.plot(Figure(figure_size(len(names))))
    time = None
    if args.dt is not None and table.facts["time"] is not None and table.facts["paths"] == 1:
        time = f"time since {data.stamps(table.times[:1])[0]}, in the unit of --dt"
    name_axes(figure, ["log " * args.log + name for name in names], time)
    with whole_file(args.plot) as file:
        figure.savefig(file, format=kind, dpi=130)
