"""What an estimate's diagnostics mean, in words."""

import numpy as np

from fracjax._marginal.averages import Estimate
from fracjax._marginal.plan import Plan

MOST_OVERFLOW = 0.01
"""The share of paths that may overflow, and count as missing the observation."""

MOST_UNRESOLVED = 0.01
"""The share of a density that may hang on failed root searches."""

FEWEST_USEFUL = 5.0
"""Effective paths below which neither a density nor its error can be trusted."""

OVERFLOW = (
    "The simulated paths overflow or leave the model's domain. The equation may explode with "
    "these parameters; if it is merely stiff, raise substeps."
)


def overflows(found: Estimate) -> bool:
    """Whether too many paths overflow for the estimate to mean anything."""
    return not np.max(found.overflow) <= MOST_OVERFLOW


def doubt(found: Estimate, plan: Plan, what: str = "observation") -> str | None:
    """Why an estimate cannot be trusted, or None."""
    if overflows(found):
        return OVERFLOW
    unresolved = np.sum(found.unresolved > MOST_UNRESOLVED)
    if unresolved:
        return (
            f"The root search failed for {unresolved} {what}(s): no noise in the window leads "
            "there, or several do. Check that the model can reach them, or try a shorter window "
            "and more substeps."
        )
    negative = np.sum(~found.positive)
    if negative:
        remedy = "Leave variance_reduction out" if plan.printed else "Raise n_paths"
        return f"The density estimate W is not positive at {negative} {what}(s). {remedy}."
    thin = np.sum(found.useful < min(FEWEST_USEFUL, plan.width / 4))
    if thin:
        remedy = "leave variance_reduction out" if plan.printed else "lengthen the window"
        return (
            f"Fewer than {FEWEST_USEFUL:g} paths carry the density at {thin} {what}(s), so the "
            f"Monte Carlo errors are too small. Raise n_paths, or {remedy}."
        )
    return None
