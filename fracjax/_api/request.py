"""The arguments that `fit` and `fit_batch` share: checking them, and fitting what they ask."""

from collections.abc import Mapping

import jax
import numpy as np
import optax
import pandas as pd
from jax.typing import DTypeLike

from fracjax._core.errors import InputError, unknown
from fracjax._core.faults import Fault, Option
from fracjax._core.runtime import Key, as_key, resolve_dtype
from fracjax._data.measurement import Measurement
from fracjax._data.paths import numbers
from fracjax._fitting.optimizers import check_optimizer
from fracjax._fitting.problem import Problem
from fracjax._fitting.solutions import Solutions
from fracjax._fitting.status import OUT_OF_TIME
from fracjax._inference.robust import make_robust
from fracjax._inference.suspicion import add_cautions
from fracjax._likelihoods.estimator import fit_all
from fracjax._likelihoods.select import select
from fracjax._model.constraints import Constraint, as_numbers
from fracjax._model.equation import Equation, check_value, noise_constraint
from fracjax._model.layout import Layout, labels
from fracjax._results.request import Request

MAX_PARAMETERS = 500
"""Free parameters in one fit. Each is a forward-mode pass; train larger models on `loglik`."""

COV_TYPES = ("model", "robust")


def make_request(
    equation: Equation,
    measurement: Measurement,
    method: str,
    options: Mapping[str, object],
    fixed: Mapping[str, object] | None,
    init: Mapping[str, object] | None,
    key: Key,
    optimizer: optax.GradientTransformation | None,
    dtype: DTypeLike | None,
    cov_type: str,
    index: pd.Index | None = None,
) -> tuple[Request, dict[int, str]]:
    """Check the arguments. With the `index` of a batch, `fixed` and `init` may differ by row.

    Also returns why a row's own values cannot be used, for such rows.
    """
    estimator = select(equation, method, measurement, options)
    constraints = dict(equation.constraints)
    if not isinstance(cov_type, str) or cov_type not in COV_TYPES:
        raise unknown("cov_type", cov_type, COV_TYPES)
    if cov_type == "robust" and method != "full":
        fields = {"robust": Option("cov_type", "robust"), "full": Option("method", "full")}
        raise InputError(Fault("not_honoured", "{robust} needs {full}.", **fields))
    if measurement.noise:
        if "noise" in constraints:
            template = "{option} adds 'noise'. Rename the model's own 'noise'."
            raise InputError(
                Fault("noise_taken", template, option=Option("measurement_noise", True))
            )
        constraints["noise"] = noise_constraint(
            *[equation.observed_dim] * (measurement.noise == "each")
        )
    faults: dict[int, str] = {}
    held, fixed_labels = _values("fixed", fixed, constraints, index, faults)
    layout = _layout(constraints, held, fixed_labels, 1 if index is None else len(index))
    if not layout.size:
        raise InputError("Every parameter is fixed. Use fracjax.loglik to evaluate the model.")
    if layout.size > MAX_PARAMETERS:
        raise InputError(
            f"The model has {layout.size:,} free parameters, past the limit of {MAX_PARAMETERS}. "
            "Train it with optax on jax.grad of fracjax.loglik."
        )
    if optimizer is not None:
        check_optimizer(optimizer, layout.size)
    starts = _values("init", init, constraints, index, faults)[0]
    words = jax.random.key_data(as_key(key))
    request = Request(
        estimator=estimator,
        measurement=measurement,
        constraints=constraints,
        layout=layout,
        fixed=held,
        init=starts,
        key=np.asarray(words),
        dtype=resolve_dtype(dtype),
        cov_type=cov_type,
        optimizer=optimizer,
        batch=1 if index is None else len(index),
    )
    return request, faults


def solve(request: Request, problem: Problem) -> Solutions:
    """Each data set's estimate, with the errors that were asked for and any cautions."""
    estimates = fit_all(request.estimator, problem)
    if problem.deadline.interrupted:
        _flag_unfinished(request, problem, estimates)
    if request.cov_type == "robust":
        make_robust(request.estimator, problem, estimates, request.clusters)
    add_cautions(request.estimator, request.measurement, problem, estimates)
    return estimates


def _flag_unfinished(request: Request, problem: Problem, estimates: Solutions) -> None:
    """Give the time limit as the only fault, since others were judged at what is no maximum."""
    unfinished, out_of_time = np.ones(len(estimates), bool), problem.deadline.fault()
    if request.estimator.is_sequential:
        # Such a fit has one stage, whose status says whether it came to its end.
        unfinished = np.asarray(estimates.outcome.status) == OUT_OF_TIME
        unfinished[list(estimates.built)] = True
    for number in np.flatnonzero(unfinished).tolist():
        if not estimates[number].bad_input:
            estimates[number].faults = [out_of_time]


def _layout(
    constraints: dict[str, Constraint], held: dict[str, np.ndarray], fixed: set[str], sets: int
) -> Layout:
    """The free entries. What a constraint itself determines is added to the `held` values."""
    for name, constraint in constraints.items():
        names = np.array(labels(name, constraint.start.shape))
        if constraint.held is not None:
            held.setdefault(name, np.broadcast_to(constraint.start, (sets, *constraint.held.shape)))
            fixed = fixed | set(names[constraint.held.ravel()])
        if constraint.simplex and name in held and not (given := np.isin(names, [*fixed])).all():
            rest = 1 - held[name][:, given].sum(axis=1, keepdims=True)
            if (rest <= 0).any():
                raise InputError(f"The fixed entries of {name!r} leave nothing for the others.")
            held[name] = np.where(given, held[name], rest if (~given).sum() == 1 else np.nan)
    return Layout.of(constraints, fixed)


def _values(
    what: str,
    given: Mapping[str, object] | None,
    constraints: dict[str, Constraint],
    index: pd.Index | None,
    faults: dict[int, str],
) -> tuple[dict[str, np.ndarray], set[str]]:
    """Values by name with rows first, and the labels of the entries that were given."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{what} must be a dict by parameter name, such as {{'hurst': 0.6}}.")
    values: dict[str, np.ndarray] = {}
    rows, closed, named = 1 if index is None else len(index), what == "fixed", set()
    # A single entry overrides its whole parameter.
    for label, value in sorted((given or {}).items(), key=lambda item: item[0] not in constraints):
        name, at = entry_of(what, label, constraints)
        whole = constraints[name]
        own = Constraint(whole.start[at], whole.low, whole.high) if at else whole
        labelled = index is not None and _has_rows(value, own)
        value = (
            _by_label(f"{what}[{label!r}]", value, index)
            if labelled
            else as_numbers(f"{what}[{label!r}]", value)
        )
        if index is not None and value.shape == (rows, *own.start.shape):
            inside = own.inside(value, closed=closed and name != "hurst").reshape(rows, -1)
            for row in np.flatnonzero(~inside.all(axis=1)).tolist():
                faults[row] = f"The parameter {label!r} must be {own.describe()}, not {value[row]}."
        else:
            value = value if value.shape else np.broadcast_to(value, own.start.shape)
            check_value(label, value, own, closed=closed and name != "hurst")
        if at:
            rest = whole.start if closed else np.nan
            values[name] = np.array(
                np.broadcast_to(values.get(name, rest), (rows, *whole.start.shape))
            )
            np.moveaxis(values[name], 0, -1)[at] = value
        else:
            values[name] = np.broadcast_to(value, (rows, *whole.start.shape))
        named |= set(np.reshape(labels(name, whole.start.shape), whole.start.shape)[at].ravel())
    return values, named


def entry_of(
    what: str, label: str, constraints: dict[str, Constraint]
) -> tuple[str, tuple[int, ...]]:
    """The parameter that a label names, and the entry in it, if any."""
    entries = {
        each: (name, at)
        for name, constraint in constraints.items()
        for each, at in zip(
            labels(name, constraint.start.shape), np.ndindex(constraint.start.shape), strict=True
        )
    }
    if label in constraints:
        return label, ()
    if (compact := str(label).replace(" ", "")) in entries:
        return entries[compact]
    if label == "noise":
        fields = {"option": Option(what), "noise": Option("measurement_noise", True)}
        raise InputError(
            Fault("noise_not_estimated", "{option} has 'noise', which needs {noise}.", **fields)
        )
    known = entries if "[" in compact else constraints
    cause = str(unknown("parameter:", label, known)).removeprefix("Unknown parameter:")
    raise InputError(
        Fault(
            "unknown_name",
            "Unknown parameter in {option}:{cause}",
            option=Option(what),
            cause=cause,
        )
    )


def _has_rows(value: object, constraint: Constraint) -> bool:
    """Whether a pandas object's index runs over the rows, and not over the parameter."""
    return isinstance(value, pd.Series | pd.DataFrame) and value.ndim > constraint.start.ndim


def _by_label(what: str, value: "pd.Series | pd.DataFrame", index: pd.Index) -> np.ndarray:
    if not value.index.equals(index):
        if not value.index.is_unique or not index.isin(value.index).any():
            raise InputError(
                f"The labels of {what} are not those of the batch's rows, such as {index[0]!r}. "
                "Give it the same index, or pass an array to match the rows by position."
            )
        value = value.reindex(index)
    return np.array(numbers(what, value))
