"""The flags that say how the data were measured, as keywords of `fit`."""

from argparse import Namespace
from collections.abc import Hashable
from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd
from jaxtyping import Float

from fracjax._cli.data import Table
from fracjax._cli.values import by_name
from fracjax._core.errors import InputError
from fracjax._data.names import plain


class Keywords(TypedDict):
    """The keywords of `fit` that describe the measurement."""

    start: str | None
    exposure: float | None
    measurement_noise: bool
    errors: Float[np.ndarray, "rows columns"] | None
    covariates: dict[str, Float[np.ndarray, " rows"]] | None


class Columns(NamedTuple):
    """The names of the file's columns that were read beside the values."""

    errors: list[Hashable]
    covariates: dict[str, Hashable]

    def account(self) -> dict[str, str]:
        """The lines that tell the user of these columns, under their labels."""
        lines = {
            "Errors": [f"column {column!r}" for column in self.errors],
            "Covariates": [f"{name} is column {c!r}" for name, c in self.covariates.items()],
        }
        return {label: ", ".join(parts) for label, parts in lines.items() if parts}


def keywords(args: Namespace, table: Table, inputs: tuple[str, ...]) -> tuple[Keywords, Columns]:
    """The keywords for a model with the covariates `inputs`, and the columns that they hold."""
    errors = [table.beside[column] for column in args.errors]
    if errors:
        _check_errors(args, table)
    named = [(name, table.beside[column]) for name, column in args.covariate]
    covariates = by_name("--covariate", [(_input(*pair, inputs), pair[1]) for pair in named])
    found: Keywords = {
        "start": args.start,
        "exposure": None if args.exposure is None else float(args.exposure),
        "measurement_noise": args.measurement_noise,
        "errors": np.column_stack(errors) if errors else None,
        "covariates": {name: column.to_numpy() for name, column in covariates.items()} or None,
    }
    return found, Columns(
        errors=[column.name for column in errors],
        covariates={name: column.name for name, column in covariates.items()},
    )


def _check_errors(args: Namespace, table: Table) -> None:
    if len(args.errors) not in (1, width := table.values.shape[1]):
        raise InputError(
            f"--errors names {len(args.errors)} columns, but {width} column(s) of values were "
            "read. Give it once for all of them, or once for each."
        )
    if args.log:
        raise InputError(
            "--errors cannot go with --log, which changes their scale. Put the logarithms and "
            "their standard deviations in the file."
        )
    if args.repeated == "mean" and table.facts["merged"]:
        raise InputError(
            "The error of a mean is not the mean of the errors. With --errors, use --repeated "
            "first or --repeated last."
        )


def _input(name: str | None, column: pd.Series, inputs: tuple[str, ...]) -> str:
    """The covariate that a column holds: `name`, or else the one that is named like the column."""
    if not inputs:
        raise InputError(
            "The model takes no covariates. Leave out --covariate, or name them in a model of "
            "your own: fracjax.Model(..., covariates=[...])."
        )
    if name is not None or column.name in inputs:
        return name or str(column.name)
    if len(alike := [own for own in inputs if plain(own) == plain(str(column.name))]) == 1:
        return alike[0]
    raise InputError(
        f"The model has no covariate {column.name!r}, only {', '.join(inputs)}. Say which one the "
        f"column holds, such as --covariate {f'{inputs[0]}={column.name}'!r}."
    )
