"""From estimates in the coordinates θ to the public fields of a result.

The fields are computed as arrays with a leading axis over the data sets. A single fit is a batch of
one, of which `row_of` takes the only row.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from fracjax._core.faults import joined
from fracjax._data.observations import Observations
from fracjax._fitting.problem import take
from fracjax._fitting.solutions import Solution, Solutions
from fracjax._inference.confidence import covariance
from fracjax._model.layout import Layout, Vector
from fracjax._results.report import FORMAT, plain
from fracjax._results.request import Request
from fracjax._results.source import Single

Named = dict[str, np.ndarray]
"""Values by parameter name, each in its parameter's shape. A scalar is a NumPy scalar."""

Facts = dict[str, Any]
"""The stored form of a result with NumPy's numbers. `docs/reference.md` lists its keys."""

CONVERGED = "Converged."


def batch_facts(
    request: Request,
    estimates: Solutions,
    counts: Int[np.ndarray, " rows"],
    refused: Mapping[int, str],
) -> Facts:
    """The fields of data sets with these numbers of values. Those that were `refused` are NaN."""
    layout, theta, cov = request.layout, estimates.column("theta"), estimates.column("cov")
    natural, simulated = covariance(layout, theta, cov), np.broadcast_to(0.0, cov.shape)
    if by_row := {row: e.mc_cov for row, e in estimates.built.items() if e.mc_cov is not None}:
        simulated = simulated.copy()
        simulated[list(by_row)] = list(by_row.values())
        simulated = covariance(layout, theta, simulated, cov)
    loglik, full = estimates.column("loglik"), request.estimator.method == "full"
    message, converged = np.full(len(theta), CONVERGED, object), np.ones(len(theta), bool)
    for row, why in refused.items():
        message[row], converged[row] = str(why), False
    facts = {
        "format": FORMAT,
        "method": request.estimator.method,
        "params": layout.completed(by_name(request, layout.natural(theta), request.fixed, theta)),
        "stderr": _errors(request, natural, theta),
        "mc_stderr": _errors(request, simulated, theta),
        "free": layout.labels,
        "cov": natural,
        "loglik": loglik if full else None,
        "aic": 2 * layout.size - 2 * loglik if full else None,
        "bic": layout.size * np.log(np.maximum(counts, 1)) - 2 * loglik if full else None,
        "converged": converged,
        "message": message,
    }
    return with_faults(facts, estimates)


def with_faults(facts: Facts, estimates: Solutions) -> Facts:
    """A batch's facts with the faults that its estimates have now, since a profile can add one."""
    converged, messages = facts["converged"].copy(), facts["message"].copy()
    for row, reason in estimates.reasons().items():
        converged[row], messages[row] = False, reason
    return facts | {"converged": converged, "message": messages}


def row_of(facts: Facts, row: int) -> Facts:
    """The facts of one row of a batch."""
    own = {name: facts[name] for name in ("format", "method")}
    for name in ("params", "stderr", "mc_stderr"):
        own[name] = {key: plain(values[row]) for key, values in facts[name].items()}
    own |= {"free": facts["free"], "cov": facts["cov"][row]}
    for name in ("loglik", "aic", "bic"):
        known = facts[name] is not None and not np.isnan(facts[name][row])
        own[name] = float(facts[name][row]) if known else None
    return own | {"converged": bool(facts["converged"][row]), "message": facts["message"][row]}


def single_facts(source: Single) -> Facts:
    """The facts of one fit, which has a few more than a row of a batch."""
    request, data, estimate = source
    facts = row_of(batch_facts(request, source.estimates, np.array([data.count]), {}), 0)
    return facts | {
        "loglik_stderr": None if facts["loglik"] is None else estimate.loglik_stderr,
        "notes": [*estimate.notes, *estimate.cautions],
        "data": {
            "observations": data.count,
            "paths": data.path_count,
            "skipped_paths": data.skipped,
        },
        "settings": settings(request, 0, estimate),
        "rivals": rivals(request, 0, estimate),
    }


def by_name(request: Request, free: Vector, fixed: Named, theta: Vector) -> Named:
    """Every parameter in its order, rows first, from values for the free and the fixed ones."""
    named, absent = fixed | request.layout.split(free, fixed), np.isnan(theta).any(axis=1)
    return {name: np.where(absent, np.nan, named[name].T).T for name in request.constraints}


def message(estimate: Solution) -> str:
    """Why an estimate cannot be trusted, or that it can."""
    return joined(estimate.faults) if estimate.faults else CONVERGED


def settings(request: Request, row: int, estimate: Solution) -> dict[str, object]:
    """The choices that were made for one row."""
    return request.settings | estimate.settings


def rivals(request: Request, row: int, estimate: Solution) -> list[dict[str, Any]]:
    """The other maxima that cannot be rejected, best first."""
    return [
        {"params": all_params(request, row, request.layout.natural(rival.theta))}
        | {"loglik": rival.loglik}
        for rival in estimate.contenders()
    ]


def all_params(request: Request, row: int, free: Vector) -> Named:
    """Every parameter of one row, from the free ones on their own scale."""
    layout, fixed = request.layout, take(request.fixed, row)
    named = layout.completed(fixed | layout.split(free, fixed))
    return {name: plain(named[name]) for name in request.constraints}


def history(request: Request, row: int, estimate: Solution) -> Named:
    """The objective and the free parameters at each iteration."""
    layout = request.layout
    trace = np.empty((0, layout.size + 1)) if estimate.history is None else estimate.history
    named = layout.split(layout.natural(trace[:, :-1]), take(request.fixed, row))
    return {"objective": trace[:, -1].copy(), **layout.completed(named)}


def with_remainders(layout: Layout) -> Layout:
    """The layout of all entries that are not fixed. A simplex's last entry is then among them."""
    entries = [
        entry
        if entry.remainder is None
        else entry._replace(free=(*entry.free, entry.remainder), remainder=None)
        for entry in layout.entries
    ]
    return Layout(tuple(entries))


def predicted(data: Observations) -> Bool[np.ndarray, "*sets rows"]:
    """The rows that have a residual."""
    return ~np.isnan(data.values).all(axis=-1) & (data.recording.stationary | ~data.first)


def _errors(request: Request, cov: Float[np.ndarray, "rows p p"], theta: Vector) -> Named:
    """The standard errors by name, with 0 for what is fixed."""
    zeros = {name: np.broadcast_to(0.0, value.shape) for name, value in request.fixed.items()}
    named = by_name(request, np.sqrt(np.einsum("rii->ri", cov)), zeros, theta)
    for entry, part in request.layout.parts():
        if entry.remainder is not None:
            named[entry.name][:, entry.remainder] = np.sqrt(cov[:, part, part].sum(axis=(1, 2)))
    return named
