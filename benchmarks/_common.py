"""What the benchmark scripts share: their flags, their tables and their exit status."""

import argparse
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd
from matplotlib.figure import Figure


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the flags that every script takes."""
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--quick", action="store_true", help="a small run, under a minute")
    flags.add_argument("--figures", type=Path, metavar="FOLDER", help="save the figures there")
    return flags


def table(title: str, rows: Sequence[Mapping[str, Any]]) -> None:
    """Print one table, a mapping for each row."""
    text = pd.DataFrame(rows).to_string(index=False, float_format="{:.4g}".format, na_rep="")
    print(f"\n{title}\n{text}", flush=True)


def save(figure: Figure, folder: Path | None, name: str) -> None:
    """Write a figure into `folder`, if one was asked for."""
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / f"{name}.png", dpi=130)


def finish(checks: Mapping[str, bool]) -> NoReturn:
    """Print each check, and exit with status 1 if one failed."""
    print()
    for name, passed in checks.items():
        print(f"{'ok    ' if passed else 'FAILED'} {name}")
    sys.exit(0 if all(checks.values()) else 1)
