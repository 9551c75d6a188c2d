"""Estimate stochastic differential equations driven by fractional Brownian motion.

Each name is imported when it is first used. A new one goes into both lists below.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from fracjax import explicit as explicit
    from fracjax import malliavin as malliavin
    from fracjax import models as models
    from fracjax._api.batch import fit_batch as fit_batch
    from fracjax._api.compare import compare as compare
    from fracjax._api.contrast import contrast as contrast
    from fracjax._api.density import Density as Density
    from fracjax._api.density import density as density
    from fracjax._api.estimate import estimate as estimate
    from fracjax._api.fit import fit as fit
    from fracjax._api.load import load as load
    from fracjax._api.loglik import loglik as loglik
    from fracjax._api.score import Score as Score
    from fracjax._api.score import score as score
    from fracjax._api.simulate import simulate as simulate
    from fracjax._core.errors import ConvergenceWarning as ConvergenceWarning
    from fracjax._core.errors import DataWarning as DataWarning
    from fracjax._core.errors import InputError as InputError
    from fracjax._hurst import HurstEstimate as HurstEstimate
    from fracjax._hurst import estimate_hurst as estimate_hurst
    from fracjax._model.constraints import between as between
    from fracjax._model.constraints import positive as positive
    from fracjax._model.model import Model as Model
    from fracjax._model.variation import population as population
    from fracjax._model.variation import switching as switching
    from fracjax._noise.fgn import fgn as fgn
    from fracjax._reader import read_series as read_series
    from fracjax._results.batch import BatchFit as BatchFit
    from fracjax._results.estimate import Estimate as Estimate
    from fracjax._results.fit import Fit as Fit
    from fracjax._results.forecast import Forecast as Forecast
    from fracjax._results.posterior import Posterior as Posterior
    from fracjax._results.smoothed import Smoothed as Smoothed
else:
    _MODULES = {
        "BatchFit": "_results.batch",
        "ConvergenceWarning": "_core.errors",
        "DataWarning": "_core.errors",
        "Density": "_api.density",
        "Estimate": "_results.estimate",
        "Fit": "_results.fit",
        "Forecast": "_results.forecast",
        "HurstEstimate": "_hurst",
        "InputError": "_core.errors",
        "Model": "_model.model",
        "Posterior": "_results.posterior",
        "Score": "_api.score",
        "Smoothed": "_results.smoothed",
        "between": "_model.constraints",
        "compare": "_api.compare",
        "contrast": "_api.contrast",
        "density": "_api.density",
        "estimate": "_api.estimate",
        "estimate_hurst": "_hurst",
        "explicit": "explicit",
        "fgn": "_noise.fgn",
        "fit": "_api.fit",
        "fit_batch": "_api.batch",
        "load": "_api.load",
        "loglik": "_api.loglik",
        "malliavin": "malliavin",
        "models": "models",
        "population": "_model.variation",
        "positive": "_model.constraints",
        "read_series": "_reader",
        "score": "_api.score",
        "simulate": "_api.simulate",
        "switching": "_model.variation",
    }
    __all__ = sorted(_MODULES)

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'fracjax' has no attribute {name!r}")
        module = _import_module(f"fracjax.{_MODULES[name]}")
        globals()[name] = module if name == _MODULES[name] else getattr(module, name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *_MODULES} - {"TYPE_CHECKING"})
