"""The entry points: one estimate of H, or one for each window of a series."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fracjax._core.errors import InputError, check_count, unknown, warn
from fracjax._core.faults import Fault, Phrase, joined
from fracjax._core.progress import progress_bar
from fracjax._data.given import Rows
from fracjax._data.paths import Path, split_paths
from fracjax._hurst.checks import diagnose
from fracjax._hurst.likelihood import maximum_likelihood, whittle
from fracjax._hurst.rescaled_range import rescaled_range
from fracjax._hurst.series import MIN_STEPS, Standardised, on_grid, standardise
from fracjax._hurst.threads import one_blas_thread
from fracjax._hurst.variations import variations

HurstMethod = Callable[[Standardised], tuple[float, float]]

METHODS: dict[str, HurstMethod] = {
    "ml": maximum_likelihood,
    "whittle": whittle,
    "variations": variations,
    "rs": rescaled_range,
}
_KINDS = ("path", "increments")


@dataclass(frozen=True)
class HurstEstimate:
    """An estimate of the Hurst index, as `estimate_hurst` returns it.

    Attributes:
        value: The estimate of H.
        stderr: Its standard error. For `"rs"` it includes the bias.
        method: The method that made it.
    """

    value: float
    stderr: float
    method: str

    def __repr__(self) -> str:
        return (
            f"HurstEstimate(value={self.value:.4f}, stderr={self.stderr:.3g}, "
            f"method={self.method!r})"
        )


def estimate_hurst(data: Rows, *, method: str = "ml", kind: str = "path") -> HurstEstimate:
    """Estimate the Hurst index of fractional Brownian motion with a constant drift.

    Any other drift misleads these estimators: `fit` estimates H together with it.

    Args:
        data: An array `(rows,)` or `(rows, m)`, a pandas Series or DataFrame, or a list of these.
            Paths and columns are pooled; each column has its own mean and scale. Rows count as
            equally spaced. NaN, or a frame that a numeric index skips, is a gap. Weekends are
            none, whether the index holds dates or Unix times.
        method: `"ml"` (exact maximum likelihood), `"whittle"` (nearly as precise, and faster),
            `"variations"` (second differences) or `"rs"` (the rescaled range, with the
            Anis-Lloyd correction; its `stderr` includes its bias toward 1/2).
        kind: `"path"` for levels such as log prices or positions, `"increments"` for the noise
            itself, such as returns.

    Returns:
        A result with the floats `value` and `stderr`.

    Raises:
        InputError: The series is constant or too short, or an option is unknown.

    Warns:
        DataWarning: The data look like the other `kind`, H changes with the lag, the estimate is
            on the boundary, the times are uneven, paths were skipped or differ in scale, or
            positive values need their logarithm taken.

    Example:
        >>> import fracjax as fj
        >>> path = fj.fgn(0, 1000, hurst=0.7).cumsum()
        >>> estimate = fj.estimate_hurst(path)
        >>> abs(estimate.value - 0.7) < 3 * estimate.stderr
        True
    """
    estimator = _estimator(method, kind)
    paths = on_grid(split_paths(data))
    with one_blas_thread():
        series, skipped = standardise(paths, kind == "path")
        value, stderr = estimator(series)
        doubt = diagnose(paths, series, value, efficient=method in ("ml", "whittle"))
    if skipped:
        warn(f"Skipped {skipped} of {len(paths)} paths, which have fewer than two observations.")
    rows, width = max(path.shape for path in paths if len(path))
    if width > rows:
        warn(
            Fault(
                "transposed",
                "The data have {width} columns but only {rows} rows, and time runs down the "
                "rows.{advice}",
                width=width,
                rows=rows,
                advice=Phrase(" If each row is a path, pass list(data).", ""),
            )
        )
    elif doubt:
        warn(doubt)
    return HurstEstimate(value, stderr, method)


def rolling(
    data: Rows, window: int, *, method: str = "ml", kind: str = "path", step: int = 1
) -> pd.DataFrame:
    """`hurst` and `stderr` of every `step`-th run of `window` rows, indexed by its last time.

    The last window always ends at the last row. Windows that give no estimate are NaN, and are
    counted in a warning. The checks of `estimate_hurst` run once, on the whole series.
    """
    estimator, is_path = _estimator(method, kind), kind == "path"
    window, step = check_count("window", window, MIN_STEPS + 1), check_count("step", step)
    paths = split_paths(data)
    if len(paths) > 1:
        raise InputError(f"A rolling estimate needs one path, not {len(paths)}. Select one id.")
    rows = len(paths[0].values)
    if window > rows:
        raise InputError(f"The window of {window} rows is longer than the data, {rows} rows.")
    (values,) = on_grid(paths)
    series, _ = standardise([values], is_path)
    # Where each of the caller's rows lies on the grid, which has more if frames were skipped.
    places, index = np.arange(rows), paths[0].index
    if len(values) > rows:
        places = np.flatnonzero(on_grid([Path(np.ones((rows, 1)), index)])[0] == 1)
    if index is None:
        index = data.index if isinstance(data, pd.Series | pd.DataFrame) else pd.RangeIndex(rows)

    ends = np.arange(rows - 1, window - 2, -step)[::-1]
    results, failures = np.full((len(ends), 2), np.nan), []
    with progress_bar(None, "windows", len(ends)) as bar, one_blas_thread():
        for number, end in enumerate(ends):
            part = values[places[end - window + 1] : places[end] + 1]
            try:
                results[number] = estimator(standardise([part], is_path)[0])
            except InputError as error:
                failures.append(error.args[0])
            bar.update()
    if len(failures) == len(ends):
        raise InputError(joined([f"No window of {window} rows gives an estimate.", failures[0]]))
    if failures:
        count = f"{len(failures)} of {len(ends)} windows give no estimate and are NaN."
        warn(joined([count, failures[0]]))
    if doubt := diagnose([values], series, float(np.nanmedian(results[:, 0])), efficient=False):
        warn(doubt)
    return pd.DataFrame(results, index=index[ends], columns=["hurst", "stderr"])


def _estimator(method: str, kind: str) -> HurstMethod:
    if not isinstance(method, str) or method not in METHODS:
        raise unknown("method", method, METHODS)
    if not isinstance(kind, str) or kind not in _KINDS:
        raise unknown("kind", kind, _KINDS)
    return METHODS[method]
