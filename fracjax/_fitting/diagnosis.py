"""From the information at an estimate to its covariance, or to the reason why there is none."""

from collections import defaultdict

import numpy as np
from jaxtyping import Bool, Float

from fracjax._core.faults import Fault, Option
from fracjax._fitting import driver
from fracjax._fitting.problem import Problem
from fracjax._fitting.run import Thetas, epsilon

Matrix = Float[np.ndarray, "p p"]
Matrices = Float[np.ndarray, "rows p p"]
Masks = Bool[np.ndarray, "rows p"]

VANISHING = 30.0
"""The standard error of a log or logit past which its parameter sits on the constraint."""


def assess(
    problem: Problem,
    theta: Float[np.ndarray, " p"],
    information: Matrix,
    observed: Matrix | None = None,
    flatness: float | None = None,
) -> tuple[Matrix, list[str]]:
    """`assess_all` for one row."""
    hessian = None if observed is None else observed[None]
    cov, faults = assess_all(problem, theta[None], information[None], hessian, flatness=flatness)
    return cov[0], faults[0]


def assess_all(
    problem: Problem,
    theta: Thetas,
    information: Matrices,
    observed: Matrices | None = None,
    measured: Bool[np.ndarray, " rows"] | bool = True,
    flatness: float | None = None,
) -> tuple[Matrices, dict[int, list[str]]]:
    """The covariances of θ, and the faults that they show by row.

    Boundaries and flat directions are read from `information`, which is positive semi-definite;
    a direction is flat if its eigenvalue, at unit diagonal, is below `flatness`. The covariance
    inverts `observed`, minus the Hessian, where that was `measured` and the estimate is regular.
    A measurement noise of 0 is no fault. The likelihood need not be level or concave there, so
    `information` gives the errors, which allow for the noise that cannot be ruled out.
    """
    layout, information = problem.layout, np.asarray(information, dtype=np.float64)
    labels, natural, margin = np.array(layout.labels), layout.natural(theta), 1e-6
    boxed = (theta <= problem.box[0] + margin) | (theta >= problem.box[1] - margin)
    vanished = (np.einsum("rii->ri", information) < VANISHING**-2) & layout.logarithmic
    edge, quiet = (boxed & ~layout.squared) | vanished, (layout.squared & (theta <= 0)).any(axis=1)
    cov, flat = invert(information, ~vanished, flatness or max(1e-10, 100 * epsilon()))
    faults: dict[int, list[str]] = defaultdict(list)
    for row in np.flatnonzero(edge.any(axis=1)).tolist():
        pairs = zip(labels[edge[row]].tolist(), natural[row, edge[row]].tolist(), strict=True)
        faults[row].append(
            Fault(
                "boundary",
                "The estimate is on a boundary of the parameter space ({values}), where standard "
                "errors do not hold. Fix that parameter, or try another model.",
                values=", ".join(f"{a} = {b:.3g}" for a, b in pairs),
            )
        )
    for row in np.flatnonzero(flat.any(axis=1)).tolist():
        faults[row].append(
            Fault(
                "unidentified",
                "The data do not identify {names}: the objective is flat in that direction. "
                "Fix {which}.",
                names=_listed(labels[flat[row]]),
                which="it" if flat[row].sum() == 1 else "one of them",
            )
        )
    if observed is not None:
        rows = np.flatnonzero(measured & ~quiet & ~(edge | flat).any(axis=1))
        curved, bent = invert(observed[rows], ~vanished[rows], 0.0)
        saddle = bent.any(axis=1)
        cov[rows[~saddle]] = curved[~saddle]
        for row, along in zip(rows[saddle].tolist(), bent[saddle], strict=True):
            faults[row].append(
                f"The objective is flat or has a saddle along {_listed(labels[along])}, so this is "
                "no clear maximum. Fix a parameter, or try other starting values."
            )
    return cov, faults


def invert(matrix: Matrices, use: Masks, flatness: float) -> tuple[Matrices, Masks]:
    """The inverses on the `use` coordinates, and which of them lie along a flat direction.

    Those, and the coordinates not in use, get infinite variance.
    """
    diagonal, identity = np.einsum("rii->ri", matrix), np.eye(matrix.shape[1], dtype=bool)
    live = use & np.isfinite(matrix).all(axis=2) & (diagonal > 0)
    scale = live / np.sqrt(np.where(live, diagonal, 1.0))
    unit = (
        scale[:, :, None] * np.where(live[:, :, None] & live[:, None], matrix, 0.0) * scale[:, None]
    )
    values, vectors = np.linalg.eigh(np.where(identity, 1.0, unit))
    firm = values[:, None, :] > flatness
    flat = np.where(live, np.sum(vectors**2 * ~firm, axis=2) > 1e-3, use)
    kept = scale[:, :, None] * vectors
    inverse = np.where(firm, kept / np.where(firm, values[:, None, :], 1.0), 0.0) @ kept.swapaxes(
        1, 2
    )
    unknown = (flat | ~use)[:, :, None]
    inverse[unknown | unknown.swapaxes(1, 2)] = 0.0
    inverse[unknown & identity] = np.inf
    return inverse, flat


def stop_fault(status: int, iterations: int) -> list[str]:
    """Why a search that ended with this status has not converged. Empty if it has."""
    if status == driver.CONVERGED:
        return []
    code, template = {
        driver.RUNNING: (
            "out_of_iterations",
            "The search did not converge in {count} iterations. Raise {iterations}, or give "
            "better starting values with {init}.",
        ),
        driver.OUT_OF_TIME: ("out_of_time", "The time ran out before the search had converged."),
        driver.STALLED: (
            "stalled",
            "The search stalled: every step from here lowers the objective or overflows. "
            "Give other starting values with {init}, or check the model.",
        ),
        driver.NOT_FINITE: (
            "not_finite",
            "The objective is not finite at the starting values: the paths overflow, or the "
            "diffusion is singular there. Give better starting values with {init}.",
        ),
    }[int(status)]
    options = {name: Option(name) for name in ("iterations", "init")}
    return [Fault(code, template, count=iterations, **options)]


def _listed(names: np.ndarray) -> str:
    shown = [*names[:8], f"{len(names) - 8} more"] if len(names) > 9 else list(names)
    return str(shown[0]) if len(shown) == 1 else f"{', '.join(shown[:-1])} and {shown[-1]} together"
