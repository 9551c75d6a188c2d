"""`fracjax simulate`."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack
from fractions import Fraction

import numpy as np
from jaxtyping import Float

from fracjax._api.simulate import simulate
from fracjax._cli.models import check_dim, using_model
from fracjax._cli.output import say
from fracjax._cli.values import by_name
from fracjax._core.errors import InputError, unknown
from fracjax._core.files import whole_file
from fracjax._core.limits import MAX_OBSERVATIONS
from fracjax._core.runtime import precision
from fracjax._model.model import Model, equation_of

LINES = 20_000
"""The lines that are formatted at once. More would take more memory, and fewer more writes."""


def run(args: Namespace) -> int:
    """Write paths as a CSV table that `fracjax fit` reads without options."""
    given, times = by_name("--set", args.set), _times(args.n, args.dt)
    with ExitStack() as stack:
        # The file is opened first, so that a wrong name costs no simulation.
        file = None if args.output in (None, "-") else stack.enter_context(whole_file(args.output))
        with using_model(args.model, args.dim or args.y0.size) as model, precision("float64"):
            check_dim(model, args.model, args.dim)
            if model.covariates:
                raise InputError("A model with covariates is simulated in Python only.")
            y0 = args.y0.squeeze()
            if y0.shape not in ((), (model.dim,)):
                raise InputError(
                    f"The model {args.model} has {model.dim} coordinate(s), but --y0 has {y0.size}."
                )
            params = _complete(model, given)
            paths = np.asarray(simulate(args.seed, model, params, y0, times, args.paths or 1))
        for text in as_csv(
            times, paths.reshape(len(paths), len(times), -1), args.paths is not None
        ):
            if file is None:
                say(text, end="")
            else:
                file.write(text.encode())
    return 0


def _times(steps: int, dt: Fraction) -> Float[np.ndarray, " rows"]:
    """The multiples of `dt`. Each is rounded only once, to give 0.3 and not 0.30000000000000004."""
    if steps >= MAX_OBSERVATIONS:
        raise InputError(f"-n is past the limit: a path may have {MAX_OBSERVATIONS:,} rows.")
    if float(dt) * steps == np.inf:
        raise InputError("-n times --dt is too large a number. Use another time unit.")
    counts = np.arange(steps + 1.0)
    if max(dt.numerator * steps, dt.denominator) < 2**53:
        return counts * dt.numerator / dt.denominator
    return counts * float(dt)


def _complete(model: Model, given: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Check that every parameter is given, and expand one number to a vector where one is due.

    A matrix is not expanded, since the number could mean all its entries or only its diagonal.
    """
    constraints, params = equation_of(model).constraints, dict(given)
    for name in given.keys() - constraints.keys() - {"noise"}:
        raise unknown("parameter in --set:", name, constraints)
    if missing := [name for name in constraints if name not in given]:
        example = " ".join(f"{name}=..." for name in missing)
        raise InputError(f"Every parameter needs a value. Add --set {example}")
    for name, constraint in constraints.items():
        if constraint.start.ndim == 1 and not np.ndim(given[name]):
            params[name] = np.full(constraint.start.shape, given[name])
    return params


def as_csv(
    times: Float[np.ndarray, " rows"], paths: Float[np.ndarray, "paths rows m"], numbered: bool
) -> Iterator[str]:
    """The table in pieces, each number in the shortest spelling that reads back exactly."""
    dim = paths.shape[2]
    names = ["y"] if dim == 1 else [f"y{axis + 1}" for axis in range(dim)]
    yield ",".join(["path"] * numbered + ["time", *names]) + "\n"
    for number, path in enumerate(paths):
        lead = f"{number}," * numbered
        for start in range(0, len(times), LINES):
            rows = np.column_stack([times[start : start + LINES], path[start : start + LINES]])
            yield "".join(f"{lead}{','.join(map(repr, row))}\n" for row in rows.tolist())
