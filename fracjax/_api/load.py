"""`load`: a result from its JSON file. It never runs code from the file."""

import json
import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fracjax import models
from fracjax._api.request import make_request
from fracjax._core.errors import InputError
from fracjax._core.runtime import precision
from fracjax._data.measurement import Measurement
from fracjax._fitting.solutions import Solutions
from fracjax._hurst.estimate import HurstEstimate
from fracjax._model.equation import Equation
from fracjax._model.layout import labels
from fracjax._model.model import Model, equation_of
from fracjax._model.variation import varying
from fracjax._results import fields, storage
from fracjax._results.applied import applied
from fracjax._results.batch import BatchFit
from fracjax._results.fields import Facts
from fracjax._results.fit import Fit
from fracjax._results.indexes import Stored, index_from
from fracjax._results.report import FORMAT, plain
from fracjax._results.source import Lacking, Many
from fracjax._results.storage import floats

NO_DATA = "This result was loaded from a file without its data. Fit again, and use save()."
NO_MODEL = "This result is of a model of your own. Pass it: fracjax.load(path, model=...)."
EDITED = (
    "Its estimates or data were edited, so its errors and intervals no longer belong to them. To "
    "use other values, pass them to simulate or loglik, or fit again with fixed=."
)


def load(
    path: str | os.PathLike[str], model: Model | None = None
) -> Fit | BatchFit | HurstEstimate | pd.DataFrame:
    """Read what `save()` wrote, or the JSON of `to_dict()` or of `fracjax --json`.

    Args:
        path: The file.
        model: The model that was fitted, if it is not a built-in one. Without it, or without the
            data, the result has all its fields, and a method that needs more says so.

    Returns:
        A `Fit` or a `BatchFit`. The JSON of `fracjax hurst` gives a `HurstEstimate`, or a
        DataFrame for rolling windows.

    Example:
        >>> import numpy as np
        >>> import fracjax as fj
        >>> walk = np.random.default_rng(0).normal(size=500).cumsum()
        >>> result = fj.fit(fj.models.fbm(), walk, dt=0.1)
        >>> result.save("walk.json")
        >>> fj.load("walk.json").params == result.params
        True
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not a {type(path).__name__}.")
    name, equation = os.fspath(path), None if model is None else equation_of(model)
    try:
        with open(os.path.expanduser(name), "rb") as file:
            stored = json.loads(file.read())
    except OSError as error:
        raise InputError(f"Cannot read {name!r}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name!r} is damaged, or is no JSON file: {error}.") from None
    if not isinstance(stored, dict) or not {"format", "method"} <= stored.keys():
        raise InputError(f"{name!r} is not a result of fracjax: it lacks 'format' or 'method'.")
    if stored["format"] != FORMAT:
        raise InputError(
            f"{name!r} has format {stored['format']!r}, and this fracjax reads format {FORMAT}. "
            "Upgrade fracjax."
        )
    try:
        return _hurst(stored) if "kind" in stored else _result(stored, equation)
    except InputError as error:
        raise InputError(f"Cannot load {name!r}. {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{name!r} is damaged: {cause}.") from None


def _hurst(stored: Stored) -> HurstEstimate | pd.DataFrame:
    if stored["window"] is None:
        value, stderr = floats([stored["hurst"], stored["stderr"]]).tolist()
        return HurstEstimate(value, stderr, stored["method"])
    label = "time" if "time" in stored else "row"
    columns = {name: floats(stored[name]) for name in ("hurst", "stderr")}
    return pd.DataFrame(columns, index=pd.Index(stored[label], name=label))


def _result(stored: Stored, equation: Equation | None) -> Fit | BatchFit:
    saved, batch = stored.pop("saved", None), isinstance(stored["converged"], list)
    facts, source = _facts(stored, batch), _source(stored, saved, equation)
    if _was_edited(stored, saved, facts, source):
        raise InputError(EDITED)
    if batch:
        index = index_from(saved["index"]) if saved else pd.RangeIndex(len(stored["converged"]))
        if len(index) != len(facts["cov"]):
            raise ValueError("its rows and their labels differ in number")
        return BatchFit(source, facts, index)
    if isinstance(source, Lacking):
        return Fit(source, facts)
    origin = source.single(0)
    if saved.get("clusters") is not None:
        origin = origin._replace(request=origin.request.clustered(np.array(saved["clusters"])))
    if saved.get("applied_to") is None:
        return Fit(origin, facts)
    recording = storage.recording_from(saved["applied_to"])
    return Fit(applied(origin, recording, facts["loglik"]), facts, origin)


def _was_edited(stored: Stored, saved: Stored | None, facts: Facts, source: Many | Lacking) -> bool:
    """Whether the reported numbers differ from those on which everything else in the file rests."""
    if saved and "checksum" in saved and saved["checksum"] != storage.checksum(stored, saved):
        return True
    for name, (low, high) in facts.get("conf_int", {}).items():
        slack = 1e-9 * abs(facts["params"][name])
        if np.any((facts["params"][name] < low - slack) | (facts["params"][name] > high + slack)):
            return True
    if isinstance(source, Lacking):
        return False
    counts = np.ones(len(source.estimates), int)
    found = fields.batch_facts(source.request, source.estimates, counts, {})
    return not all(
        np.allclose(np.ravel(values), np.ravel(facts[field][name]), 1e-6, 0, equal_nan=True)
        for field in ("params", "stderr")
        for name, values in found[field].items()
    )


def _facts(stored: Stored, batch: bool) -> Facts:
    """The fields with NumPy's numbers. Null is NaN in a row that was not fitted, else infinite."""
    rows, size = np.shape(stored["converged"]), len(stored["free"])
    params = {name: plain(floats(value)) for name, value in stored["params"].items()}
    fitted = np.any(
        [~np.isnan(value).reshape(*rows, -1).all(axis=-1) for value in params.values()], axis=0
    )

    def unbounded(values: object, shape: tuple[int, ...], end: float = np.inf) -> np.ndarray:
        array = floats(values).reshape(shape)
        return plain(np.where(np.isnan(array).T & fitted, end, array.T).T)

    facts = stored | {"params": params, "cov": unbounded(stored["cov"], (*rows, size, size))}
    for field in ("stderr", "mc_stderr"):
        facts[field] = {name: unbounded(stored[field][name], v.shape) for name, v in params.items()}
    for field in ("loglik", "aic", "bic"):
        if stored[field] is not None:
            facts[field] = floats(stored[field]).reshape(rows) if batch else float(stored[field])
    if "conf_int" in stored:
        facts["conf_int"] = {
            name: (unbounded(low, params[name].shape, -np.inf), unbounded(high, params[name].shape))
            for name, (low, high) in stored["conf_int"].items()
        }

    def rivals(listed: list[dict[str, Any]]) -> list[dict[str, Any]]:
        return [
            r | {"params": {n: plain(floats(v)) for n, v in r["params"].items()}} for r in listed
        ]

    if "rivals" in stored:
        facts["rivals"] = list(map(rivals, stored["rivals"])) if batch else rivals(stored["rivals"])
    if batch:
        facts["converged"] = np.array(stored["converged"], dtype=bool)
        facts["message"] = np.array(stored["message"], dtype=object).reshape(rows)
    return facts


def _source(stored: Stored, saved: Stored | None, equation: Equation | None) -> Many | Lacking:
    if saved is None:
        return Lacking(NO_DATA)
    if equation is None and saved["model"] is None:
        return Lacking(NO_MODEL, saved)
    if equation is None:
        if (name := saved["model"]["name"]) not in models.__all__:
            raise InputError(f"It is of the model {name!r}, which this fracjax lacks. Upgrade it.")
        equation = equation_of(getattr(models, name)(*saved["model"]["arguments"]))
    if saved.get("variation") and equation.variation.is_pooled:
        equation = equation_of(varying(equation.model(), *saved["variation"]))
    _check_model(equation, saved["probe"])
    settings, rows = saved["settings"], len(saved["estimates"])
    # The errors' values are with the data. Only that there are some chooses the likelihood.
    errors = any(group["errors"] is not None for group in saved["groups"]) or None
    measurement = Measurement.of(
        equation,
        start=settings["start"],
        exposure=settings["exposure"],
        errors=errors,
        noise=settings["measurement_noise"],
    )
    fixed = {
        label: floats(values)[(slice(None), *at)]
        for name, values in saved["fixed"].items()
        for shape in [np.shape(values)[1:]]
        for label, at in zip(labels(name, shape), np.ndindex(shape), strict=True)
        if label not in stored["free"] and not np.isnan(floats(values)[(slice(None), *at)]).all()
    }
    options = {n: "all" if value == "inf" else value for n, value in saved["options"].items()}
    with precision(settings["dtype"]):
        request = make_request(
            equation,
            measurement,
            method=stored["method"],
            options=options,
            dtype=settings["dtype"],
            cov_type=settings["cov_type"],
            fixed=fixed,
            init=None,
            key=np.array(settings["key"], np.uint32),  # type: ignore[arg-type]
            optimizer=None,
            index=pd.RangeIndex(rows),
        )[0]
    request = replace(request, optimizer=settings["optimizer"] == "custom" or None).finished()
    estimates = Solutions.blank(rows, request.layout.size)
    for row, own in enumerate(saved["estimates"]):
        if own is not None:
            estimates[row] = estimate = storage.estimate_from(own, request.layout.size)
            estimate.objective = request.estimator.objective(estimate.settings)
    groups = [(np.array(group["rows"]), storage.recording_from(group)) for group in saved["groups"]]
    held = np.concatenate([np.empty(0, int), *(places for places, _ in groups)])
    if not np.isin(np.flatnonzero([own is not None for own in saved["estimates"]]), held).all():
        raise ValueError("it lacks the data of a fit")
    for places, recording in groups:
        rectangular = recording.values.shape == (*recording.elapsed.shape, equation.observed_dim)
        if len(places) != len(recording) or not rectangular:
            raise ValueError("its values and times differ in number")
    return Many(request, groups, estimates)


def _check_model(equation: Equation, saved: Stored) -> None:
    params = {name: floats(value) for name, value in saved["params"].items()}
    wanted = floats(saved["values"])
    shapes = {name: constraint.start.shape for name, constraint in equation.constraints.items()}
    if list(shapes.items()) != [(name, value.shape) for name, value in params.items()]:
        raise InputError(
            f"It has the parameters {list(params)}, and the model has others, or other shapes."
        )
    if other := [n for n, own in storage.ranges(equation).items() if own != saved["ranges"][n]]:
        raise InputError(
            f"The model is not the one that was fitted: {other[0]!r} has another range."
        )
    found = storage.probe(equation, params)
    if found.shape != wanted.shape or not np.allclose(found, wanted, 1e-5, 1e-12, equal_nan=True):
        raise InputError(
            "The model is not the one that was fitted: its functions give other values."
        )
