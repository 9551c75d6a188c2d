"""What an estimate's diagnostics mean, in words."""

from typing import Any, NamedTuple

import numpy as np

from fracjax._core.faults import Fault, Option
from fracjax._likelihoods.pseudo.averages import Densities
from fracjax._likelihoods.pseudo.plan import PseudoPlan

MOST_OVERFLOW = 0.01
"""The share of paths that may overflow, and count as missing the observation."""

MOST_UNRESOLVED = 0.01
"""The share of a density that may hang on failed root searches."""

FEWEST_USEFUL = 5.0
"""Effective paths below which neither a density nor its error can be trusted."""


def advice(code: str, template: str, /, **fields: Any) -> Fault:
    """A `Fault` in which `{n_paths}`, `{window}` and the like stand for those options."""
    names = "n_paths", "substeps", "window", "iterations", "init"
    named = {name: Option(name) for name in names if f"{{{name}}}" in template}
    return Fault(code, template, **named, **fields)


OVERFLOW = advice(
    "overflow",
    "The simulated paths overflow or leave the model's domain. The equation may explode with "
    "these parameters; if it is merely stiff, raise {substeps}.",
)


class Tally(NamedTuple):
    """How many observations have each fault."""

    unresolved: Any
    negative: Any
    thin: Any


def overflows(found: Densities) -> bool:
    """Whether too many paths overflow for the estimate to mean anything."""
    return not np.max(found.overflow) <= MOST_OVERFLOW


def tally(found: Densities, plan: PseudoPlan, among: Any = True) -> Tally:
    """Count the faults `among` the observations, in NumPy or in JAX."""
    thin = found.useful < min(FEWEST_USEFUL, plan.width / 4)
    flags = found.unresolved > MOST_UNRESOLVED, ~found.positive, thin
    return Tally(*((flag & among).sum() for flag in flags))


def doubt(counts: Tally, plan: PseudoPlan, what: str = "observation") -> str | None:
    """Why an estimate cannot be trusted, or None."""
    unresolved, negative, thin = (round(float(count)) for count in counts)
    if unresolved:
        return advice(
            "root_search",
            f"The root search failed for {unresolved} {what}(s): no noise in the window leads "
            "there, or several do. Check that the model can reach them, or lower {window} and "
            "raise {substeps}.",
        )
    if negative:
        remedy = "Leave variance_reduction out" if plan.printed else "Raise {n_paths}"
        return advice(
            "not_positive",
            f"The density estimate W is not positive at {negative} {what}(s). {remedy}.",
        )
    if thin:
        remedy = "leave variance_reduction out" if plan.printed else "{window}"
        return advice(
            "few_paths",
            f"Too few paths carry the density at {thin} {what}(s), so the estimate is biased and "
            f"its Monte Carlo error too small. Raise {{n_paths}}, or {remedy}.",
        )
    return None
