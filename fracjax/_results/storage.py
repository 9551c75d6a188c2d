"""Writing a result with all that it needs as JSON, and reading those parts back.

The file is `to_dict()` with one more key, `"saved"`. Its arrays keep every digit, with null for NaN
and `"inf"` for infinity.
"""

import json
import math
import os
from dataclasses import asdict, fields
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from fracjax._core.errors import InputError
from fracjax._core.files import whole_file
from fracjax._core.runtime import precision
from fracjax._data.clock import Clock
from fracjax._data.recording import Recording
from fracjax._fitting.solutions import Rival, Solution
from fracjax._model.equation import Equation
from fracjax._results.source import Lacking, Many, Single

_WHOLE_NUMBERS = "path", "order", "length", "paths"


def write(
    path: Any, facts: dict[str, Any], source: Single | Many | Lacking, index: Any = None
) -> None:
    """Replace the file at `path`, or leave it as it was."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not a {type(path).__name__}.")
    saved = source.saved if isinstance(source, Lacking) else _encoded(_saved(source, index))
    text = json.dumps(facts if saved is None else {**facts, "saved": saved}, allow_nan=False)
    with whole_file(os.fspath(path)) as file:
        file.write(text.encode())


def probe(equation: Equation, params: dict[str, Any]) -> np.ndarray:
    """The model's values at a few points, by which another model is told from it."""
    values = []
    with precision("float64"):
        own = {name: jnp.asarray(params[name], float) for name in equation.constraints}
        own |= {name: jnp.asarray(0.7 + place) for place, name in enumerate(equation.covariates)}
        for t, level in ((0.37, 0.61), (11.3, 2.3), (101.9, -1.7)):
            at = jnp.asarray(t), level + 0.2 * jnp.arange(equation.dim), own
            seen = equation.observe(*at)
            if equation.observation_kind == "law":
                seen = seen.log_prob(jnp.ones(equation.observed_dim))
            values += [
                np.ravel(part) for part in (equation.drift(*at), equation.diffusion(*at), seen)
            ]
    return np.concatenate(values)


def ranges(equation: Equation) -> dict[str, str]:
    """Each parameter's range, on which the meaning of a saved estimate's coordinates depends."""
    return {
        name: repr([np.ravel(c.low).tolist(), np.ravel(c.high).tolist()])
        for name, c in equation.constraints.items()
    }


def floats(values: Any) -> np.ndarray:
    """An array as it was saved."""
    return np.array(values, dtype=np.float64)


def recording_from(saved: dict[str, Any]) -> Recording:
    """The data as they were saved."""
    arrays: Any = {name: np.array(saved[name], dtype=np.int64) for name in _WHOLE_NUMBERS}
    arrays |= {name: floats(saved[name]) for name in ("values", "elapsed", "rounding")}
    clocks = np.array([Clock(**clock) for clock in saved["clocks"]])
    recording = Recording(
        **arrays,
        errors=None if saved["errors"] is None else floats(saved["errors"]),
        covariates={name: floats(values) for name, values in saved["covariates"].items()},
        clocks=clocks,
        stationary=bool(saved["stationary"]),
        exposure=saved["exposure"] and float(saved["exposure"]),
    )
    # What all rows share is written once.
    return recording.map(lambda array: np.broadcast_to(array, (len(recording), *array.shape[1:])))


def estimate_from(saved: dict[str, Any], size: int) -> Solution:
    """An estimate of `size` coordinates as it was saved, without its objective."""
    shapes = {"theta": size, "cov": (size, size), "mc_cov": (size, size), "history": (-1, size + 1)}
    arrays = {
        n: floats(saved[n]).reshape(shape) for n, shape in shapes.items() if saved[n] is not None
    }
    rivals = [
        Rival(floats(theta), floats(cov), float(value)) for theta, cov, value in saved["rivals"]
    ]
    numbers = {name: float(floats(saved[name])) for name in ("freedom", "loglik_stderr")}
    given: Any = saved | arrays | numbers | {"rivals": rivals}
    return Solution(**given)


def index_from(saved: dict[str, Any]) -> pd.Index:
    """The labels of a batch's rows as they were saved."""
    if "range" in saved:
        return pd.RangeIndex(*saved["range"], name=saved["name"])
    if saved["dtype"].startswith("datetime64") and "," in saved["dtype"]:
        return (
            pd.to_datetime(saved["labels"], utc=True, format="ISO8601")
            .astype(saved["dtype"])
            .rename(saved["name"])
        )
    return pd.Index(saved["labels"], name=saved["name"]).astype(saved["dtype"])


def _saved(source: Single | Many, index: pd.Index | None) -> dict[str, Any]:
    request, equation = source.request, source.request.equation
    if isinstance(source, Single):
        groups, estimates = [(np.zeros(1, int), source.data.recording)], [source.estimate]
    else:
        fitted = ~np.isnan(source.estimates.column("theta")).any(axis=1)
        groups = source.groups
        estimates = [source.estimates.peek(row) if ok else None for row, ok in enumerate(fitted)]  # type: ignore[misc]
    variation = equation.variation
    built_in = (variation.base if variation else equation).model()._built_in
    generic = {name: c.start * 1.1 + 0.01 for name, c in equation.constraints.items()}
    return {
        "model": built_in and {"name": built_in[0].__name__, "arguments": built_in[1]},
        "variation": variation and variation.arguments,
        "probe": {
            "params": generic,
            "values": probe(equation, generic),
            "ranges": ranges(equation),
        },
        "options": request.estimator.options.given,
        "settings": request.settings | {"start": request.measurement.start},
        "fixed": request.fixed,
        "groups": [{"rows": rows, **_recording(recording)} for rows, recording in groups],
        "estimates": [estimate and _estimate(estimate) for estimate in estimates],
        "index": None if index is None else _index(index),
    }


def _recording(recording: Recording) -> dict[str, Any]:
    shared = recording.map(lambda array: array[:1] if not array.strides[0] else array)
    saved = {field.name: getattr(shared, field.name) for field in fields(recording)}
    clocks = [asdict(clock) | {"zone": _zone(clock)} for clock in shared.clocks]
    return saved | {"values": recording.values, "clocks": clocks}


def _zone(clock: Clock) -> str | None:
    """The zone's name, or else its offset at the first time."""
    if clock.zone is None or isinstance(clock.zone, str):
        return clock.zone
    name = getattr(clock.zone, "key", None) or getattr(clock.zone, "zone", None)
    offset = pd.Timestamp(clock.origin, unit="s", tz=clock.zone).strftime("%z")
    return name or f"UTC{offset[:3]}:{offset[3:5]}"


def _estimate(estimate: Solution) -> dict[str, Any]:
    return {name: value for name, value in vars(estimate).items() if name != "objective"}


def _index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        return {"name": index.name, "range": [index.start, index.stop, index.step]}
    labels = [
        None if missing else label
        for label, missing in zip(index.tolist(), index.isna(), strict=True)
    ]
    return {"name": index.name, "dtype": str(index.dtype), "labels": labels}


def _encoded(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(name): _encoded(item) for name, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        plain = value.dtype.kind != "f" or np.isfinite(value).all()
        return value.tolist() if plain else _encoded(value.tolist())
    if isinstance(value, list | tuple):
        return [_encoded(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if value is None or isinstance(value, str | int | float) else str(value)
