"""When simulated densities cannot be trusted, and what to tell the user."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Real

from fracjax._core.faults import Fault, Option
from fracjax._likelihoods.pseudo.averages import DensityEstimates
from fracjax._likelihoods.pseudo.plan import PseudoPlan

MOST_OVERFLOW = 0.01
"""The share of paths that may overflow, and count as missing it. A density is off by as much."""

MOST_UNRESOLVED = 0.01
"""The share of a density that may hang on failed root searches, and so be missing from it."""

FEWEST_EFFECTIVE = 5.0
"""Effective paths below which neither a density nor its error can be trusted."""


def advice(code: str, template: str, /, **fields: object) -> Fault:
    """A `Fault` in which `{n_paths}`, `{window}` and the like stand for those options."""
    names = "n_paths", "substeps", "window", "iterations", "init"
    named = {name: Option(name) for name in names if f"{{{name}}}" in template}
    return Fault(code, template, **named, **fields)


OVERFLOW = advice(
    "overflow",
    "The simulated paths overflow or leave the model's domain. The equation may explode with "
    "these parameters; if it is merely stiff, raise {substeps}.",
)


class FaultCounts(NamedTuple):
    """How many observations have each fault."""

    unresolved: Real[ArrayLike, "*sets"]
    """Too much of the density may hang on failed root searches."""
    negative: Real[ArrayLike, "*sets"]
    """The estimate of the density is not positive."""
    few_paths: Real[ArrayLike, "*sets"]


def overflows(found: DensityEstimates) -> bool:
    """Whether too many paths overflow for the estimate to mean anything."""
    return not np.max(found.overflow) <= MOST_OVERFLOW


def count_faults(
    found: DensityEstimates, plan: PseudoPlan, among: Bool[ArrayLike, "*n"] = True
) -> FaultCounts:
    """Count the faults `among` the observations, in NumPy or in JAX."""
    few_paths = found.effective_paths < min(FEWEST_EFFECTIVE, plan.block_size / 4)
    flags = found.unresolved > MOST_UNRESOLVED, ~found.positive, few_paths
    return FaultCounts(*((flag & among).sum() for flag in flags))


def why_untrusted(counts: FaultCounts, plan: PseudoPlan, what: str = "observation") -> str | None:
    """Why an estimate cannot be trusted, or None."""
    unresolved, negative, few_paths = (round(np.asarray(count).item()) for count in counts)
    if unresolved:
        return advice(
            "root_search",
            f"The root search failed for {unresolved} {what}(s): no noise in the window leads "
            "there, or several do. Check that the model can reach them, or lower {window} and "
            "raise {substeps}.",
        )
    if negative:
        remedy = "Leave variance_reduction out" if plan.as_published else "Raise {n_paths}"
        return advice(
            "not_positive",
            f"The density estimate W is not positive at {negative} {what}(s). {remedy}.",
        )
    if few_paths:
        remedy = "leave variance_reduction out" if plan.as_published else "{window}"
        return advice(
            "few_paths",
            f"Too few paths carry the density at {few_paths} {what}(s), so the estimate is "
            f"biased and its Monte Carlo error too small. Raise {{n_paths}}, or {remedy}.",
        )
    return None
