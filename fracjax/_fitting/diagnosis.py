"""From the information at an estimate to its covariance, or to the reason why there is none.

The checks work on arrays, NumPy's or traced ones, with any leading axes over data sets. They give
a `Diagnosis`, from which `sentences` makes the faults of one data set when they are asked for.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from fracjax._core.arrays import AnyArray, choose, epsilon, namespace
from fracjax._core.faults import Fault
from fracjax._fitting.problem import Problem
from fracjax._model.layout import Layout

Matrix = Float[np.ndarray, "p p"]
Matrices = Float[np.ndarray, "sets p p"]
Masks = Bool[AnyArray, "*sets p"]

VANISHING = 30.0
"""The standard error of a log or logit past which its parameter sits on the constraint."""

MARGIN = 1e-6
"""The distance from a wall of the box within which a coordinate counts as on it."""


class Diagnosis(NamedTuple):
    """The coordinates of θ in which an estimate is no regular maximum."""

    boundary: Masks
    flat: Masks
    """Those along a direction in which the expected information vanishes."""
    saddle: Masks
    """Those along a direction in which the observed information is not positive."""

    @property
    def regular(self) -> Bool[AnyArray, "*sets"]:
        """Whether nothing is wrong."""
        return ~namespace(self).any(self.boundary | self.flat | self.saddle, axis=-1)


def diagnose(
    layout: Layout,
    box: Float[AnyArray, "2 p"],
    theta: Float[AnyArray, "*sets p"],
    information: Float[AnyArray, "*sets p p"],
    observed: Float[AnyArray, "*sets p p"] | None = None,
    measured: Bool[AnyArray, "*sets"] | bool = True,
    flatness: Float[AnyArray, ""] | float | None = None,
) -> tuple[Float[AnyArray, "*sets p p"], Diagnosis]:
    """The covariance of θ, and what is wrong with the estimate.

    Boundaries and flat directions are read from `information`, which is positive semi-definite;
    a direction is flat if its eigenvalue, at unit diagonal, is below `flatness`. The covariance
    inverts `observed`, minus the Hessian, where that was `measured` and the estimate is regular.
    A measurement noise of 0 is no fault. The likelihood need not be level or concave there, so
    `information` gives the errors, which allow for the noise that cannot be ruled out.
    """
    xp = namespace(theta, information)
    information = information.astype(float)
    squared, logarithmic = (
        xp.broadcast_to(mask, theta.shape) for mask in (layout.squared, layout.logarithmic)
    )
    on_wall = (theta <= xp.broadcast_to(box[0] + MARGIN, theta.shape)) | (
        theta >= xp.broadcast_to(box[1] - MARGIN, theta.shape)
    )
    vanished = (_diagonal(information) < VANISHING**-2) & logarithmic
    boundary = (on_wall & ~squared) | vanished
    flatness = max(1e-10, 100 * epsilon()) if flatness is None else flatness
    cov, flat = invert(information, ~vanished, flatness)
    if observed is None:
        return cov, Diagnosis(boundary, flat, xp.zeros_like(flat))
    interior = measured & ~(boundary | flat | (squared & (theta <= 0))).any(axis=-1)
    observed_cov, not_concave = invert(observed.astype(float), ~vanished, 0.0)
    saddle = not_concave & interior[..., None]
    cov = choose(interior & ~saddle.any(axis=-1), observed_cov, cov)
    return cov, Diagnosis(boundary, flat, saddle)


def invert(
    matrix: Float[AnyArray, "*sets p p"], use: Masks, flatness: Float[AnyArray, ""] | float
) -> tuple[Float[AnyArray, "*sets p p"], Masks]:
    """The inverses on the `use` coordinates, and which of them lie along a flat direction.

    Those, and the coordinates not in use, get infinite variance.
    """
    xp, diagonal = namespace(matrix, use), _diagonal(matrix)
    identity = xp.broadcast_to(xp.eye(matrix.shape[-1], dtype=bool), matrix.shape)
    live = use & xp.isfinite(matrix).all(axis=-1) & (diagonal > 0)
    scale = xp.where(live, 1 / xp.sqrt(xp.where(live, diagonal, 1.0)), 0.0)
    both_live = live[..., :, None] & live[..., None, :]
    unit = scale[..., :, None] * xp.where(both_live, matrix, 0.0) * scale[..., None, :]
    values, vectors = xp.linalg.eigh(xp.where(identity, 1.0, unit))
    firm = values[..., None, :] > flatness
    flat = xp.where(live, xp.sum(xp.where(firm, 0.0, vectors**2), axis=-1) > 1e-3, use)
    axes = scale[..., :, None] * vectors
    inverse = xp.where(firm, axes / xp.where(firm, values[..., None, :], 1.0), 0.0) @ axes.mT
    unknown = (flat | ~use)[..., :, None]
    return xp.where(unknown | unknown.mT, xp.where(identity, xp.inf, 0.0), inverse), flat


def assess(
    problem: Problem,
    theta: Float[np.ndarray, " p"],
    information: Matrix,
    observed: Matrix | None = None,
    flatness: float | None = None,
) -> tuple[Matrix, list[str]]:
    """The covariance of one estimate and its faults, as `diagnose` finds them."""
    layout = problem.layout
    cov, found = diagnose(layout, problem.box, theta, information, observed, flatness=flatness)
    return np.asarray(cov), sentences(layout, theta, found)


def sentences(layout: Layout, theta: Float[np.ndarray, " p"], found: Diagnosis) -> list[str]:
    """The faults of one estimate."""
    faults: list[str] = []
    if found.regular:
        return faults
    labels = np.array(layout.labels)
    if found.boundary.any():
        pairs = zip(labels[found.boundary], layout.natural(theta)[found.boundary], strict=True)
        template = (
            "The estimate is on a boundary of the parameter space ({values}), where standard "
            "errors do not hold. Fix that parameter, or try another model."
        )
        values = ", ".join(f"{label} = {value:.3g}" for label, value in pairs)
        faults.append(Fault("boundary", template, values=values))
    if found.flat.any():
        template = (
            "The data do not identify {names}: the objective is flat in that direction. "
            "Fix {which}."
        )
        which = "it" if found.flat.sum() == 1 else "one of them"
        names = _listed(labels[found.flat])
        faults.append(Fault("unidentified", template, names=names, which=which))
    if found.saddle.any():
        faults.append(
            f"The objective is flat or has a saddle along {_listed(labels[found.saddle])}, so this "
            "is no clear maximum. Fix a parameter, or try other starting values."
        )
    return faults


def _diagonal(matrix: Float[AnyArray, "*sets p p"]) -> Float[AnyArray, "*sets p"]:
    return matrix.diagonal(axis1=-2, axis2=-1)


def _listed(names: np.ndarray) -> str:
    shown = [*names[:8], f"{len(names) - 8} more"] if len(names) > 9 else list(names)
    return str(shown[0]) if len(shown) == 1 else f"{', '.join(shown[:-1])} and {shown[-1]} together"
