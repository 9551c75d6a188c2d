"""From the information at an estimate to its covariance, or to the reason why there is none."""

import numpy as np
from jaxtyping import Bool, Float

from fracjax._fitting import driver
from fracjax._fitting.problem import Problem
from fracjax._fitting.search import epsilon

Matrix = Float[np.ndarray, "p p"]
Mask = Bool[np.ndarray, " p"]

VANISHING = 30.0
"""The standard error of a log or logit past which its parameter sits on the constraint."""


def assess(
    problem: Problem,
    theta: Float[np.ndarray, " p"],
    information: Matrix,
    observed: Matrix | None = None,
    flatness: float | None = None,
) -> tuple[Matrix, list[str]]:
    """The covariance of θ and the faults that it shows.

    Boundaries and flat directions are read from `information`, which is positive semi-definite;
    a direction is flat if its eigenvalue, at unit diagonal, is below `flatness`. The covariance
    inverts `observed`, minus the Hessian, where that is given and the estimate is regular.
    """
    information = np.asarray(information, dtype=np.float64)
    labels, natural = np.array(problem.layout.labels), problem.layout.natural(theta)
    margin = 1e-6
    boxed = (theta <= problem.box[0] + margin) | (theta >= problem.box[1] - margin)
    weak = np.diag(information) < VANISHING**-2
    vanished = weak & (problem.layout.reach() == 2.0)
    faults = []
    if (edge := boxed | vanished).any():
        where = ", ".join(
            f"{a} = {b:.3g}" for a, b in zip(labels[edge], natural[edge], strict=True)
        )
        faults.append(
            f"The estimate is on a boundary of the parameter space ({where}), where standard "
            "errors do not hold. Fix that parameter, or try another model."
        )
    cov, flat = invert(information, ~vanished, flatness or max(1e-10, 100 * epsilon()))
    if flat.any():
        faults.append(
            f"The data do not identify {_listed(labels[flat])}: the objective is flat in that "
            f"direction. Fix {'it' if flat.sum() == 1 else 'one of them'}."
        )
    if observed is not None and not faults:
        curved, bent = invert(observed, ~vanished, 0.0)
        if not bent.any():
            return curved, faults
        faults.append(
            f"The objective is flat or has a saddle along {_listed(labels[bent])}, so this is no "
            "clear maximum. Fix a parameter, or try other starting values."
        )
    return cov, faults


def invert(matrix: Matrix, use: Mask, flatness: float) -> tuple[Matrix, Mask]:
    """The inverse on the `use` coordinates, and which of them lie along a flat direction.

    Those, and the coordinates not in use, get infinite variance.
    """
    diagonal = np.diag(matrix)
    live = use & np.isfinite(matrix).all(axis=1) & (diagonal > 0)
    scale = 1 / np.sqrt(diagonal[live])
    values, vectors = np.linalg.eigh(scale[:, None] * matrix[np.ix_(live, live)] * scale)
    firm = values > flatness
    flat = use & ~live
    flat[live] = np.sum(vectors[:, ~firm] ** 2, axis=1) > 1e-3
    inverse = np.zeros(matrix.shape)
    kept = scale[:, None] * vectors[:, firm]
    inverse[np.ix_(live, live)] = (kept / values[firm]) @ kept.T
    unknown = flat | ~use
    inverse[unknown, :] = inverse[:, unknown] = 0.0
    inverse[unknown, unknown] = np.inf
    return inverse, flat


def stop_fault(status: int, iterations: int) -> list[str]:
    """Why a search that ended with this status has not converged. Empty if it has."""
    return {
        driver.CONVERGED: [],
        driver.RUNNING: [
            f"The search did not converge in {iterations} iterations. Raise iterations, or give "
            "better starting values with init."
        ],
        driver.STALLED: [
            "The search stalled: every step from here lowers the objective or overflows. "
            "Give other starting values with init, or check the model."
        ],
        driver.NOT_FINITE: [
            "The objective is not finite at the starting values: the paths overflow, or the "
            "diffusion is singular there. Give better starting values with init."
        ],
    }[int(status)]


def _listed(names: np.ndarray) -> str:
    shown = [*names[:8], f"{len(names) - 8} more"] if len(names) > 9 else list(names)
    return shown[0] if len(shown) == 1 else f"{', '.join(shown[:-1])} and {shown[-1]} together"
