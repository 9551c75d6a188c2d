"""`Prediction`: the law of every row given the earlier ones, for a backtest.

With F and f the distribution function and the density of that law, the observed value y has the
log score log f(y) and the probability integral transform F(y), which is uniform if the model holds.
A discrete law's F jumps at y, and its transform is drawn uniformly within the jump.
"""

from functools import cached_property, partial

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from fracjax._core.errors import check_count
from fracjax._core.runtime import wrap_key
from fracjax._data.observations import resized
from fracjax._results.laws import HostLaw, Table, at_each
from fracjax._results.rows import GivenRows, frame
from fracjax._results.source import Single, computing


class Prediction:
    """The law of each row's observation, given the rows up to `steps` before it.

    Every array is `(rows,)` or `(rows, k)`, with the rows as they were given, and NaN where there
    is no such law. Each of k coordinates has its own marginal law.

    Attributes:
        steps: How many rows ahead each prediction is.
    """

    def __init__(self, law: HostLaw, rows: GivenRows, steps: int, may_jump: bool) -> None:
        self._law, self._rows, self._may_jump = law, rows, may_jump
        self.steps = steps

    @property
    def mean(self) -> Float[np.ndarray, "rows *k"]:
        """The expected values."""
        return self._rows.arranged(self._mean)

    @property
    def std(self) -> Float[np.ndarray, "rows *k"]:
        """The standard deviations."""
        return self._rows.arranged(self._std)

    @property
    def logpdf(self) -> Float[np.ndarray, "rows *k"]:
        """The log-density at the observed value, or its log-probability if the law is discrete."""
        return self._rows.arranged(self._logpdf)

    @property
    def pit(self) -> Float[np.ndarray, "rows *k"]:
        """The probability of a value below the observed one. It is uniform if the model holds."""
        return self._rows.arranged(self._pit)

    def quantile(self, q: ArrayLike) -> np.ndarray:
        """The value that each observation falls below with probability `q`.

        Args:
            q: A probability, or a list of them.

        Returns:
            An array like `mean`, with a leading axis for a list.

        Example:
            >>> import fracjax as fj
            >>> path = fj.fgn(0, 200, hurst=0.7).cumsum()
            >>> fj.fit(fj.models.fbm(), path, dt=1.0).predict().quantile([0.01, 0.05]).shape
            (2, 200)
        """
        return self._rows.arranged(at_each(q, partial(self._law.read, "quantile")))

    def to_frame(self) -> pd.DataFrame:
        """The predictions as a table with the data's index.

        Returns:
            The columns `observed`, `mean`, `std`, `logpdf` and `pit`. With several coordinates, a
            second level of columns has their names.

        Example:
            >>> import fracjax as fj
            >>> path = fj.fgn(0, 200, hurst=0.7).cumsum()
            >>> list(fj.fit(fj.models.fbm(), path, dt=1.0).predict().to_frame())
            ['observed', 'mean', 'std', 'logpdf', 'pit']
        """
        rows = self._rows
        quantities = {"observed": rows.arranged(rows.timed.values)}
        quantities |= {name: getattr(self, name) for name in ("mean", "std", "logpdf", "pit")}
        return frame(quantities, rows.index(), rows.timed.recording.column_names())

    def __repr__(self) -> str:
        return f"Predictions {self.steps} step(s) ahead\n{self.to_frame()!r}"

    @cached_property
    def _mean(self) -> Table:
        return self._law.read("mean")

    @cached_property
    def _std(self) -> Table:
        return self._law.read("std")

    @cached_property
    def _observed(self) -> Table:
        """The values, padded to the law's rows."""
        return resized(self._rows.timed.values, len(self._mean), 0, np.nan)

    @cached_property
    def _logpdf(self) -> Table:
        found = self._law.read("logpdf", self._observed)
        return np.where(np.isnan(self._observed), np.nan, found)

    @cached_property
    def _pit(self) -> Table:
        values = self._observed
        pit = self._law.read("cdf", values)
        if self._may_jump:
            number = np.finfo(self._law.dtype)
            just_below = values - np.maximum(abs(values) * number.eps, np.sqrt(number.tiny))
            jump = pit - self._law.read("cdf", just_below)
            pit -= np.random.default_rng(0).random(pit.shape) * jump
        return np.where(np.isnan(values), np.nan, pit)


def predict(source: Single, steps: int, path: int | None) -> Prediction:
    """Predict all paths of a fit, or the one at this position among those given."""
    request, rows = source.request, GivenRows.of(source.data, path)
    steps = check_count("steps", steps)
    with computing(request):
        law = request.estimator.predict(source.params, rows.timed, steps, wrap_key(request.key))
        kept = HostLaw.of(law, request.dtype)
    return Prediction(kept, rows, steps, may_jump=request.equation.observation_kind == "law")
