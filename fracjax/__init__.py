"""Estimate stochastic differential equations driven by fractional Brownian motion."""

from fracjax import explicit, malliavin, models
from fracjax._api.batch import fit_batch
from fracjax._api.density import density
from fracjax._api.fit import fit
from fracjax._api.loglik import loglik
from fracjax._api.score import score
from fracjax._api.simulate import simulate
from fracjax._core.errors import ConvergenceWarning, DataWarning, InputError
from fracjax._hurst import estimate_hurst
from fracjax._model.constraints import between, positive
from fracjax._model.equation import Model
from fracjax._noise.fgn import fgn
from fracjax._reader import read_series
from fracjax._results.fit import Fit

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "InputError",
    "Model",
    "between",
    "density",
    "estimate_hurst",
    "explicit",
    "fgn",
    "fit",
    "fit_batch",
    "loglik",
    "malliavin",
    "models",
    "positive",
    "read_series",
    "score",
    "simulate",
]
