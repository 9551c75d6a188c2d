"""`Forecast`: the law of later observations, given the whole past."""

# ruff: noqa: RUF009  (`Copied` is a descriptor, not a default value.)

from copy import deepcopy
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from fracjax._core.errors import InputError, check_count
from fracjax._core.limits import check_array
from fracjax._core.runtime import Key, as_key
from fracjax._data.observations import Observations
from fracjax._data.screening import keep, long_exposure
from fracjax._data.series import SLACK
from fracjax._inference.confidence import Confidence
from fracjax._results.copies import Copied
from fracjax._results.horizon import Horizon, Inputs
from fracjax._results.laws import Marginals, at_each
from fracjax._results.rows import frame, squeezed
from fracjax._results.source import Single, computing

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class Forecast:
    """The law of future observations at the estimated parameters, given the whole past.

    Attributes:
        times: The times of its rows.
        mean: The expected values, `(len(times),)` or `(len(times), m)`.
        lower: The lower end of the pointwise band.
        upper: Its upper end.
        paths: Draws, with a leading axis over them.
        level: The probability inside the band.
    """

    times: Copied[ArrayLike] = Copied()
    mean: Copied[Float[np.ndarray, "ahead *m"]] = Copied()
    lower: Copied[Float[np.ndarray, "ahead *m"]] = Copied()
    upper: Copied[Float[np.ndarray, "ahead *m"]] = Copied()
    paths: Copied[Float[np.ndarray, "paths ahead *m"]] = Copied()
    _: KW_ONLY
    level: float
    _horizon: Horizon
    _marginals: Marginals
    """Of these rows, after any in between at which only a covariate changes."""

    @property
    def std(self) -> Float[np.ndarray, "ahead *m"]:
        """The standard deviations."""
        return self._own_rows(self._marginals.std())

    def quantile(self, q: ArrayLike) -> np.ndarray:
        """The value that each observation falls below with probability `q`.

        It comes from a formula or a quadrature where the model has one, and else from `paths`.
        `mc_stderr` tells which.

        Args:
            q: A probability, or a list of them.

        Returns:
            An array like `mean`, with a leading axis for a list.

        Example:
            >>> import fracjax as fj
            >>> fit = fj.fit(fj.models.fbm(), fj.fgn(0, 200, hurst=0.7).cumsum(), dt=1.0)
            >>> fit.forecast(steps=3).quantile(0.01).shape
            (3,)
        """
        return self._own_rows(at_each(q, self._marginals.quantile))

    def mc_stderr(self, q: ArrayLike) -> np.ndarray:
        """The Monte Carlo standard error of `quantile(q)`, which more `n_paths` reduce.

        Args:
            q: A probability, or a list of them.

        Returns:
            An array like `quantile(q)`. It is 0 where the quantile does not come from draws, and
            infinite where they are too few to reach it.

        Example:
            >>> import fracjax as fj
            >>> fit = fj.fit(fj.models.fbm(), fj.fgn(0, 200, hurst=0.7).cumsum(), dt=1.0)
            >>> fit.forecast(steps=3).mc_stderr(0.01)
            array([0., 0., 0.])
        """
        return self._own_rows(at_each(q, self._marginals.quantile_error))

    def to_frame(self) -> pd.DataFrame:
        """The forecast as a table, whose index continues the data's.

        Returns:
            The columns `mean`, `std`, `lower` and `upper`, and if the band comes from draws also
            `lower_mc_stderr` and `upper_mc_stderr`. With several coordinates, a second level of
            columns has their names.

        Example:
            >>> import fracjax as fj
            >>> fit = fj.fit(fj.models.fbm(), fj.fgn(0, 200, hurst=0.7).cumsum(), dt=1.0)
            >>> list(fit.forecast(steps=3).to_frame())
            ['mean', 'std', 'lower', 'upper']
        """
        quantities = {name: getattr(self, name) for name in ("mean", "std", "lower", "upper")}
        errors = self.mc_stderr([0.5 - self.level / 2, 0.5 + self.level / 2])
        if errors.any():
            quantities |= {"lower_mc_stderr": errors[0], "upper_mc_stderr": errors[1]}
        horizon = self._horizon
        return frame(quantities, horizon.index.copy(), horizon.past.recording.column_names())

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the recent past, the mean, the band and a few paths.

        Args:
            ax: The matplotlib axes to draw on, by default those of a new figure.

        Returns:
            The axes.

        Example:
            >>> import fracjax as fj
            >>> fit = fj.fit(fj.models.fbm(), fj.fgn(0, 200, hurst=0.7).cumsum(), dt=1.0)
            >>> ax = fit.forecast(steps=3).plot()
        """
        from fracjax._plots import plot_forecast

        past, band = self._horizon.past, np.stack([self.lower, self.mean, self.upper])
        times = self._horizon.elapsed + past.clock.offset
        return plot_forecast(times, band, self.paths, self.level, past, ax)

    def __repr__(self) -> str:
        return f"Forecast with a {100 * self.level:g}% band\n{self.to_frame()!r}"

    def _own_rows(self, table: Float[np.ndarray, "*many rows m"]) -> np.ndarray:
        return _last_rows(table, self._horizon)


def forecast(
    source: Single, horizon: Horizon, inputs: Inputs, *, level: float, n_paths: int, key: Key
) -> Forecast:
    """Forecast one path of a fit, with these covariates at the rows of the horizon."""
    Confidence.at(level)
    request, past, future = source.request, horizon.past, horizon.elapsed
    count = check_count("n_paths", n_paths)
    size = len(future) * count * past.values.shape[1] * 4
    check_array(size, "This forecast", "Ask for fewer paths")
    whole = _extended(_with_later_inputs(past, future[0]), future, inputs)
    exposure, steps = past.recording.exposure, whole.steps[len(past.values) :]
    if exposure and (steps * (1 + SLACK) + past.recording.rounding[0] < exposure).any():
        raise InputError(long_exposure(exposure, steps.min(), "at a time of the forecast"))
    with computing(request):
        law = request.estimator.forecast(source.params, whole, len(past.values), count, as_key(key))
        marginals = Marginals.of(law, request.dtype)
    assert law.paths is not None
    if not (np.isfinite(law.paths).all() and np.isfinite(band := marginals.band(level)).all()):
        raise InputError(
            "The forecast overflows: the fitted model explodes, or the path leaves a hidden part "
            "of its state unknown. Forecast less far, or a longer path."
        )
    return Forecast(
        times=deepcopy(horizon.times),
        mean=_last_rows(law.mean, horizon),
        lower=_last_rows(band[0], horizon),
        upper=_last_rows(band[1], horizon),
        paths=_last_rows(law.paths, horizon),
        level=level,
        _horizon=horizon,
        _marginals=marginals,
    )


def _last_rows(table: Float[np.ndarray, "*many rows m"], horizon: Horizon) -> np.ndarray:
    return squeezed(np.array(table[..., -len(horizon.elapsed) :, :]))


def _with_later_inputs(past: Observations, until: float) -> Observations:
    """The path with the rows after its last observation, in which covariates may have changed."""
    if not past.covariates:
        return past
    recording, last = past.recording, past.source[-1]
    rows = np.arange(recording.path.shape[1])
    later = (
        (recording.path[0] == recording.path[0, last])
        & (rows > last)
        & (recording.elapsed[0] < until)
    )
    return keep(recording, (later | np.isin(rows, past.source))[None], past.absorbed)[0]


def _extended(
    past: Observations, future: np.ndarray, inputs: dict[str, np.ndarray]
) -> Observations:
    """The path with a row for each future time. Its last values fill those, so none is NaN."""
    rows = len(past.values)
    longer = past.rows(np.minimum(np.arange(rows + len(future)), rows - 1))
    return replace(
        longer,
        elapsed=np.append(past.elapsed, future),
        first=np.pad(past.first, (0, len(future))),
        covariates={name: np.append(past.covariates[name], inputs[name]) for name in inputs},
    )
