"""From estimates in the coordinates θ to the public fields of a result."""

from typing import Any

import numpy as np
from jaxtyping import Float

from fracjax._core.faults import joined
from fracjax._data.observations import Observations
from fracjax._fitting.problem import take
from fracjax._fitting.solutions import Solution
from fracjax._inference.intervals import covariance
from fracjax._model.layout import Vector
from fracjax._results.report import FORMAT, plain
from fracjax._results.request import Request

Named = dict[str, np.ndarray]
"""Values by parameter name, each in its parameter's shape. A scalar is a NumPy scalar."""

Facts = dict[str, Any]
"""The stored form of a result with NumPy's numbers. `docs/reference.md` lists its keys."""

CONVERGED = "Converged."


def numbers(
    request: Request,
    theta: Float[np.ndarray, "rows p"],
    cov: Float[np.ndarray, "rows p p"],
    mc_cov: Float[np.ndarray, "rows p p"] | None,
    loglik: Float[np.ndarray, " rows"],
    count: Any,
) -> dict[str, Any]:
    """The numeric fields of all rows. A row whose θ is NaN is NaN throughout."""
    layout, natural = request.layout, covariance(request.layout, theta, cov)
    simulated = np.broadcast_to(0.0, cov.shape)
    if mc_cov is not None:
        simulated = covariance(layout, theta, mc_cov, cov)
    zeros = {name: np.broadcast_to(0.0, value.shape) for name, value in request.fixed.items()}
    full = request.estimator.method == "full"

    def errors(cov: Float[np.ndarray, "rows p p"]) -> dict[str, np.ndarray]:
        named = by_name(request, np.sqrt(np.einsum("rii->ri", cov)), zeros, theta)
        for entry, part in layout.parts():
            if entry.remainder is not None:
                named[entry.name][:, entry.remainder] = np.sqrt(cov[:, part, part].sum(axis=(1, 2)))
        return named

    return {
        "params": layout.completed(by_name(request, layout.natural(theta), request.fixed, theta)),
        "stderr": errors(natural),
        "mc_stderr": errors(simulated),
        "free": layout.labels,
        "cov": natural,
        "loglik": loglik if full else None,
        "aic": 2 * layout.size - 2 * loglik if full else None,
        "bic": layout.size * np.log(np.maximum(count, 1)) - 2 * loglik if full else None,
    }


def by_name(request: Request, free: Vector, fixed: dict[str, Any], theta: Vector) -> dict[str, Any]:
    """Every parameter in its order, rows first, from values for the free and the fixed ones."""
    named, absent = fixed | request.layout.split(free, fixed), np.isnan(theta).any(axis=1)
    return {name: np.where(absent, np.nan, named[name].T).T for name in request.constraints}


def facts(request: Request, data: Observations, estimate: Solution) -> dict[str, Any]:
    """The stored form of one fit, with NumPy's numbers."""
    mc_cov = None if estimate.mc_cov is None else estimate.mc_cov[None]
    loglik = np.array([estimate.loglik], dtype=np.float64)
    found = numbers(request, estimate.theta[None], estimate.cov[None], mc_cov, loglik, data.count)
    known = found["loglik"] is not None and estimate.loglik is not None
    return {
        "format": FORMAT,
        "method": request.estimator.method,
        **{name: first_row(found[name]) for name in ("params", "stderr", "mc_stderr")},
        "free": found["free"],
        "cov": found["cov"][0],
        **{name: float(found[name][0]) if known else None for name in ("loglik", "aic", "bic")},
        "converged": not estimate.faults,
        "message": message(estimate),
        "loglik_stderr": estimate.loglik_stderr if known else None,
        "notes": [*estimate.notes, *estimate.cautions],
        "data": {
            "observations": data.count,
            "paths": data.path_count,
            "skipped_paths": data.skipped,
        },
        "settings": request.settings | estimate.settings,
        "rivals": rivals(request, 0, estimate),
    }


def message(estimate: Solution) -> str:
    """Why an estimate cannot be trusted, or that it can."""
    return joined(estimate.faults) if estimate.faults else CONVERGED


def rivals(request: Request, row: int, estimate: Solution) -> list[dict[str, Any]]:
    """The other maxima that cannot be rejected, best first."""
    return [
        {
            "params": {name: plain(params[name]) for name in request.constraints},
            "loglik": rival.loglik,
        }
        for rival in estimate.contenders()
        for params in [request.layout.params(rival.theta, take(request.fixed, row))]
    ]


def history(request: Request, row: int, estimate: Solution) -> dict[str, np.ndarray]:
    """The objective and the free parameters at each iteration."""
    layout = request.layout
    trace = np.empty((0, layout.size + 1)) if estimate.history is None else estimate.history
    named = layout.split(layout.natural(trace[:, :-1]), take(request.fixed, row))
    return {"objective": trace[:, -1], **named}


def first_row(named: dict[str, np.ndarray]) -> dict[str, Any]:
    """Each value without its leading axis."""
    return {name: plain(values[0]) for name, values in named.items()}


def predicted(data: Observations) -> np.ndarray:
    """The rows that have a residual."""
    return ~np.isnan(data.values).all(axis=-1) & (data.recording.stationary | ~data.first)
