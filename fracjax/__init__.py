"""Estimate stochastic differential equations driven by fractional Brownian motion."""

from fracjax import explicit, malliavin, models
from fracjax._batch import fit_batch
from fracjax._constraints import between, positive
from fracjax._errors import ConvergenceWarning, DataWarning, InputError
from fracjax._fit import fit
from fracjax._hurst import estimate_hurst
from fracjax._loglik import loglik
from fracjax._marginal import density
from fracjax._model import Model
from fracjax._noise import fgn
from fracjax._reader import read_series
from fracjax._results.fit import Fit
from fracjax._score import score
from fracjax._simulate import simulate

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
