"""Writing a result with all that it needs as JSON, and reading those parts back.

The file is `to_dict()` with one more key, `"saved"`. Its arrays keep every digit, with null for NaN
and `"inf"` for infinity.
"""

import hashlib
import json
import math
import os
from dataclasses import asdict, fields
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from fracjax._core.errors import InputError
from fracjax._core.faults import Fault
from fracjax._core.files import whole_file
from fracjax._core.runtime import precision
from fracjax._data.clock import Clock
from fracjax._data.labels import Labels
from fracjax._data.recording import Recording
from fracjax._fitting.solutions import Rival, Solution
from fracjax._model.equation import Equation
from fracjax._results.indexes import Stored, index_from, stored_index, zone_name
from fracjax._results.source import Lacking, Many, Single

_WHOLE_NUMBERS = "path", "order", "length", "paths"

_ADDED = "mc_cov", "model_cov"
"""Matrices of an estimate that may be null, or absent from an older file."""

_OLD_CODES = {
    "The estimate is on a boundary": "boundary",
    "The data do not identify": "unidentified",
}
"""How the faults begin whose codes matter. Version 0.1 saved no codes."""


def write(
    path: str | os.PathLike[str],
    facts: Stored,
    source: Single | Many | Lacking,
    *,
    index: pd.Index | None = None,
    applied_to: Single | None = None,
) -> None:
    """Replace the file at `path`, or leave it as it was.

    A batch has an `index`. A fit that was applied to other data has those in `applied_to`.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not a {type(path).__name__}.")
    if isinstance(source, Lacking):
        saved = source.saved
    else:
        saved = _encoded(_saved(source, index, applied_to))
        saved["checksum"] = checksum(facts, saved)
    text = json.dumps(facts if saved is None else {**facts, "saved": saved}, allow_nan=False)
    with whole_file(os.fspath(path)) as file:
        file.write(text.encode())


def checksum(facts: Stored, saved: Stored) -> str:
    """A digest of the estimates and the data. It shows an edit, however the numbers are spelt."""
    parts = [facts[field][name] for field in ("params", "stderr") for name in sorted(facts[field])]
    parts += [facts[field] for field in ("cov", "loglik", "aic", "bic", "converged")]
    recordings = [*saved["groups"], *filter(None, [saved["applied_to"]])]
    parts += [recording[name] for recording in recordings for name in ("values", "elapsed")]
    digest = hashlib.sha256()
    for part in parts:
        # Adding 0 turns -0.0 into 0.0, which some programs write in its place.
        digest.update((np.nan_to_num(floats(part), nan=np.pi) + 0.0).astype("<f8").tobytes())
    return digest.hexdigest()


def probe(equation: Equation, params: dict[str, np.ndarray]) -> np.ndarray:
    """The model's values at a few points, by which another model is told from it."""
    values = []
    with precision("float64"):
        own = {name: jnp.asarray(params[name], float) for name in equation.constraints}
        own |= {name: jnp.asarray(0.7 + place) for place, name in enumerate(equation.covariates)}
        for t, level in ((0.37, 0.61), (11.3, 2.3), (101.9, -1.7)):
            at = jnp.asarray(t), level + 0.2 * jnp.arange(equation.dim), own
            seen = equation.observe(*at)
            if equation.observation_kind == "law":
                # A category indexes an array of probabilities, which a float cannot do.
                kind = int if getattr(seen, "has_enumerate_support", False) else float
                seen = seen.log_prob(jnp.ones(equation.observed_dim, kind))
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


def floats(values: object) -> np.ndarray:
    """An array as it was saved."""
    return np.array(values, dtype=np.float64)


def recording_from(saved: Stored) -> Recording:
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
        labels=_labels_from(saved.get("labels")),
    )
    # What all rows share is written once.
    return recording.map(lambda array: np.broadcast_to(array, (len(recording), *array.shape[1:])))


def estimate_from(saved: Stored, size: int) -> Solution:
    """An estimate of `size` coordinates as it was saved, without its objective."""
    shapes = {"theta": (size,), "cov": (size, size), "history": (-1, size + 1)}
    shapes |= dict.fromkeys(_ADDED, (size, size))
    saved = dict.fromkeys(_ADDED) | saved
    given = {field.name: saved[field.name] for field in fields(Solution) if field.name in saved}
    given |= {n: floats(saved[n]).reshape(s) for n, s in shapes.items() if saved[n] is not None}
    given |= {name: float(floats(saved[name])) for name in ("freedom", "loglik_stderr")}
    given["rivals"] = [
        Rival(floats(theta), floats(cov), float(value)) for theta, cov, value in saved["rivals"]
    ]
    codes = saved.get("fault_codes") or [_old_code(text) for text in saved["faults"]]
    given["faults"] = [
        Fault(code, "{text}", text=text) if code else text
        for code, text in zip(codes, saved["faults"], strict=True)
    ]
    return Solution(**given)


def _old_code(fault: str) -> str | None:
    return next((code for start, code in _OLD_CODES.items() if fault.startswith(start)), None)


def _labels_from(saved: list[Stored] | None) -> pd.Series | None:
    if saved is None:
        return None
    labels = [
        Labels(
            paths=index_from(own["paths"]),
            columns=index_from(own["columns"]),
            rows=own["rows"] and index_from(own["rows"]),
            dt=own["dt"],
        )
        for own in saved
    ]
    return pd.Series(labels, dtype=object)


def _saved(source: Single | Many, index: pd.Index | None, applied_to: Single | None) -> Stored:
    request, equation, estimates = source.request, source.request.equation, source.estimates
    fitted = ~np.isnan(estimates.column("theta")).any(axis=1)
    built_in = equation.variation.base.model()._built_in
    generic = {name: c.generic for name, c in equation.constraints.items()}
    return {
        "model": built_in and {"name": built_in[0].__name__, "arguments": built_in[1]},
        "variation": equation.variation.arguments or None,
        "probe": {
            "params": generic,
            "values": probe(equation, generic),
            "ranges": ranges(equation),
        },
        "options": request.estimator.options.given,
        "settings": request.settings | {"start": request.measurement.start},
        "fixed": request.fixed,
        "clusters": request.clusters,
        "groups": [{"rows": rows, **_recording(recording)} for rows, recording in source.groups],
        "applied_to": applied_to and _recording(applied_to.data.recording),
        "estimates": [
            _estimate(estimates.peek(row)) if ok else None for row, ok in enumerate(fitted)
        ],
        "index": None if index is None else stored_index(index),
    }


def _recording(recording: Recording) -> Stored:
    shared = recording.map(lambda array: array[:1] if not array.strides[0] else array)
    saved = {field.name: getattr(shared, field.name) for field in fields(recording)}
    clocks = [asdict(clock) | {"zone": _zone(clock)} for clock in shared.clocks]
    labels = None if shared.labels is None else [_labels(own) for own in shared.labels]
    return saved | {"values": recording.values, "clocks": clocks, "labels": labels}


def _labels(labels: Labels) -> Stored:
    return {
        "paths": stored_index(labels.paths),
        "columns": stored_index(labels.columns),
        "rows": None if labels.rows is None else stored_index(labels.rows),
        "dt": labels.dt,
    }


def _zone(clock: Clock) -> str | None:
    if clock.zone is None:
        return None
    return zone_name(clock.zone, pd.Timestamp(clock.origin, unit="s", tz=clock.zone))


def _estimate(estimate: Solution) -> Stored:
    saved = {name: value for name, value in vars(estimate).items() if name != "objective"}
    return saved | {"fault_codes": [getattr(fault, "code", None) for fault in estimate.faults]}


def _encoded(value: object) -> Any:
    if isinstance(value, dict):
        return {str(name): _encoded(item) for name, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        plain = value.dtype.kind in "biu" or (value.dtype.kind == "f" and np.isfinite(value).all())
        return value.tolist() if plain else _encoded(value.tolist())
    if isinstance(value, list | tuple):
        return [_encoded(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if value is None or isinstance(value, str | int | float) else str(value)
