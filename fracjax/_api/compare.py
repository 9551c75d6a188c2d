"""`compare`: fits of the same data, ranked by their information criteria."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from fracjax._core.errors import ConvergenceWarning, InputError, warn
from fracjax._results.fit import Fit
from fracjax._results.source import require


def compare(fits: Mapping[Hashable, Fit]) -> pd.DataFrame:
    """Rank fits of the same data by Akaike's criterion.

    Fits whose likelihoods are not densities of the same numbers are refused: those of other
    data, with another `start`, or by a pseudo-likelihood.

    Args:
        fits: Results of `fit` by name.

    Returns:
        A line for each, best first: `loglik`, the number of `free` parameters, `aic`, `bic`, and
        Akaike's `weight`. The weights sum to 1.

    Example:
        >>> import numpy as np
        >>> import fracjax as fj
        >>> model, path = fj.models.fbm(), np.cumsum(fj.fgn(0, 200, hurst=0.8))
        >>> brownian = fj.fit(model, path, dt=1.0, fixed={"hurst": 0.5})
        >>> fractional = fj.fit(model, path, dt=1.0)
        >>> list(fj.compare({"Brownian": brownian, "fractional": fractional}).index)
        ['fractional', 'Brownian']
    """
    if not isinstance(fits, Mapping) or not fits:
        raise InputError('compare takes fits by name, such as {"fractional": a, "Brownian": b}.')
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise InputError(
                f"{name!r} must be a Fit, not a {type(fit).__name__}. Of a batch, take one row."
            )
        if fit.settings["method"] != "full":
            raise InputError(
                f"{name!r} maximises a pseudo-likelihood, which is no density of the data. Fit it "
                "with method='full'."
            )
        if fit.loglik is None:
            raise InputError(f"{name!r} has no likelihood. {fit.message}")
    first, *others = fits
    for name in others:
        if why := _difference(fits[first], fits[name]):
            raise InputError(
                f"The likelihoods of {first!r} and {name!r} are not densities of the same numbers: "
                f"{why}."
            )
    for name, fit in fits.items():
        if not fit.converged:
            warn(f"The fit {name!r} did not converge. {fit.message}", ConvergenceWarning)
    rows = [(fit.loglik, len(fit.free), fit.aic, fit.bic) for fit in fits.values()]
    index = pd.Index(list(fits), tupleize_cols=False)
    table = pd.DataFrame(rows, index, ["loglik", "free", "aic", "bic"])
    odds = np.exp((table["aic"].min() - table["aic"]) / 2)
    return table.assign(weight=odds / odds.sum()).sort_values("aic", kind="stable")


def _difference(left: Fit, right: Fit) -> str | None:
    """Why two likelihoods cannot be compared, if so. The unit of time does not enter a density."""
    a, b = (require(fit._source, "compare").data for fit in (left, right))
    if a.recording.stationary != b.recording.stationary:
        return "they have another start, so only one counts the first observation"
    used = [~np.isnan(data.values).all(axis=1) for data in (a, b)]
    if not np.array_equal(a.values[used[0]], b.values[used[1]], equal_nan=True):
        if np.array_equal(a.recording.values, b.recording.values, equal_nan=True):
            return "one leaves out rows with missing values, which the other uses"
        return "they are fits of other data"
    if not np.array_equal(np.cumsum(a.first)[used[0]], np.cumsum(b.first)[used[1]]):
        return "their data are divided into other paths"
    if a.absorbed != b.absorbed:
        return "they spend other numbers of values on the first state. Use start='stationary'"
    return None
