"""`fracjax hurst`."""

from argparse import Namespace

import pandas as pd

from fracjax._cli import data, timing
from fracjax._cli.account import announce
from fracjax._cli.output import say, say_json
from fracjax._core.errors import InputError
from fracjax._hurst import estimate_hurst, rolling
from fracjax._results.report import FORMAT


def run(args: Namespace) -> int:
    """Print one estimate of H, or a CSV table with one for each window."""
    if args.step is not None and args.window is None:
        raise InputError("--step is the distance between windows. Give --window too.")
    table, kind = data.read(args), "increments" if args.increments else "path"
    timing.check_weekends(table)
    clock = {"Taken as": f"{'increments' if args.increments else 'a path'}, in equal steps of time"}
    head = {"format": FORMAT, "method": args.method, "kind": kind, "window": args.window}
    if args.window is None:
        estimate = estimate_hurst(table.values, method=args.method, kind=kind)
        found: dict[str, object] = {"hurst": estimate.value, "stderr": estimate.stderr}
        text = f"H = {estimate.value:.4f}, stderr {estimate.stderr:.3g}, method {args.method!r}\n"
    else:
        frame = rolling(
            table.values, args.window, method=args.method, kind=kind, step=args.step or 1
        )
        label = "row" if table.facts["time"] is None else "time"
        found = {label: data.stamps(frame.index), **frame.to_dict("list")}
        text = (
            pd.DataFrame(found)
            .round({"hurst": 6, "stderr": 6})
            .to_csv(index=False, lineterminator="\n")
        )
    announce(table, clock, aside=args.json or args.window is not None)
    if args.json:
        say_json({**head, **found, "input": table.facts})
    else:
        say(text, end="")
    return 0
