"""The methods of a `Fit` that give the law of data or of the state at the estimates."""

from collections.abc import Mapping

import pandas as pd
from numpy.typing import ArrayLike

from fracjax._core.runtime import Key
from fracjax._likelihoods.estimator import PATHS
from fracjax._results.fit_base import FitBase
from fracjax._results.forecast import Forecast, forecast
from fracjax._results.horizon import Horizon
from fracjax._results.msd import msd
from fracjax._results.prediction import Prediction, predict
from fracjax._results.replicates import DataSet, simulate
from fracjax._results.smoothed import Smoothed, smooth


class PredictingMethods(FitBase):
    """All of these hold the parameters at their estimates, and leave out their own error."""

    def predict(self, steps: int = 1, path: int | None = None) -> Prediction:
        """The law of every row's observation, given the rows up to `steps` before it.

        No prediction depends on its own row or a later one, except through the estimates. For a
        backtest, fit the earlier data and call this on `fit.apply(all_data)`.

        Args:
            steps: How many rows ahead to predict. Missing rows count.
            path: One of several paths, by its position in the data. By default all.

        Returns:
            The `mean`, `std` and `quantile(q)` of each row, the `logpdf` and `pit` of its observed
            value, and `to_frame()`.

        Example:
            >>> import fracjax as fj
            >>> path = fj.fgn(0, 200, hurst=0.7).cumsum()
            >>> fj.fit(fj.models.fbm(), path, dt=1.0).predict().mean.shape
            (200,)
        """
        source = self._require("predict")
        self._doubt("The prediction")
        return predict(source, steps, path)

    def forecast(
        self,
        times: ArrayLike | None = None,
        *,
        steps: int | None = None,
        level: float = 0.95,
        n_paths: int = PATHS,
        key: Key = 0,
        path: int | None = None,
        covariates: Mapping[str, ArrayLike] | pd.DataFrame | None = None,
    ) -> Forecast:
        """The law of later observations, given the whole past.

        Args:
            times: On the clock of the data: dates if they had dates, in their time zone unless
                one is given. With `dt=`, row i is at i·dt.
            steps: In place of `times`, the number of rows that follow the data's last. Dates
                without weekends go on by weekdays. Holidays are not known.
            level: The probability inside the band. The parameters' own error is not included,
                nor are known `errors`.
            n_paths: How many paths to draw.
            key: A JAX key or an integer.
            path: Which of several fitted paths to continue, by its position in the data.
            covariates: The model's known inputs by name, with a value for each row of the
                forecast. A pandas object is matched to the rows by its index.

        Returns:
            A `Forecast`, with the `mean`, `std`, band, quantiles and drawn `paths`.

        Example:
            >>> import fracjax as fj
            >>> path = fj.fgn(0, 200, hurst=0.7).cumsum()
            >>> fj.fit(fj.models.fbm(), path, dt=1.0).forecast(steps=3).times
            array([200., 201., 202.])
        """
        source = self._require("forecast")
        self._doubt("The forecast")
        horizon = Horizon.of(source.data, path, times, steps)
        inputs = horizon.covariates(source.request.equation, covariates)
        return forecast(source, horizon, inputs, level=level, n_paths=n_paths, key=key)

    def smooth(self, level: float = 0.95, path: int | None = None) -> Smoothed:
        """The state at every row of the data, missing rows included, given all of the data.

        Args:
            level: The probability inside the band. The parameters' own error is not included.
            path: One of several paths, by its position in the data. By default all, end to end.

        Returns:
            A `Smoothed`, with the `mean`, `std` and band of the state.

        Example:
            >>> import fracjax as fj
            >>> path = fj.fgn(0, 200, hurst=0.7).cumsum()
            >>> fj.fit(fj.models.fbm(), path, dt=1.0).smooth().mean.shape
            (200,)
        """
        source = self._require("smooth")
        self._doubt("The smoothed state")
        return smooth(source, level, path)

    def simulate(self, key: Key, n_paths: int | None = None) -> DataSet | list[DataSet]:
        """New data from the fitted model, with the data's times, gaps and measurement.

        Each path starts at its own first observation, or from the stationary law if the fit took
        that start.

        Args:
            key: A JAX key or an integer.
            n_paths: How many data sets to draw, by default one.

        Returns:
            Data in the form of the fit's own, which `fit` takes with the same keywords. With
            `n_paths`, an array or a list of that many, which `fit_batch` takes.

        Example:
            >>> import fracjax as fj
            >>> path = fj.fgn(0, 200, hurst=0.7).cumsum()
            >>> fj.fit(fj.models.fbm(), path, dt=1.0).simulate(0, n_paths=3).shape
            (3, 200)
        """
        source = self._require("simulate")
        self._doubt("The simulation")
        return simulate(source, key, n_paths)

    def msd(self, lags: ArrayLike | None = None) -> pd.DataFrame:
        """The mean squared displacement of the data and of the model, summed over coordinates.

        Args:
            lags: Whole numbers count steps, of the data's median length, and one whole number
                stands for all lags up to it. Floats are times. By default there are up to 30 lags
                in steps, as far as a quarter of the longest path.

        Returns:
            A row for each lag, with the mean of the `data`, its `stderr`, and the mean that the
            `model` gives to data with the same times, blur and measurement errors. That comes from
            simulation. A lag that no two rows have gives NaN.

        Example:
            >>> import fracjax as fj
            >>> path = fj.fgn(0, 200, hurst=0.7).cumsum()
            >>> list(fj.fit(fj.models.fbm(), path, dt=1.0).msd([1, 2, 5]))
            ['data', 'stderr', 'model']
        """
        source = self._require("msd")
        self._doubt("The model's displacement")
        return msd(source, lags)
