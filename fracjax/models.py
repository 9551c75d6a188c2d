"""Ready-made models. Each takes its starting values from the data.

Calling a constructor again returns the same object, so nothing is compiled twice.
"""

import dataclasses
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np

from fracjax._core.errors import check_count
from fracjax._model import guesses
from fracjax._model.constraints import positive
from fracjax._model.equation import Guess
from fracjax._model.model import Model

__all__ = [
    "cir",
    "coupled_ou",
    "double_well",
    "fbm",
    "geometric",
    "linear_growth",
    "ou",
    "rough_volatility",
]


def ou(dim: int = 1) -> Model:
    """The fractional Ornstein-Uhlenbeck process, dY = rate (mean - Y) dt + sigma dB.

    With `dim=1` the rate is positive. With `dim=m`, `rate` is any `(m, m)` matrix, and `mean`
    and `sigma` have shape `(m,)`.
    """
    return _ou(check_count("dim", dim))


def fbm(dim: int = 1) -> Model:
    """Fractional Brownian motion with drift, dY = velocity dt + sigma dB.

    With `dim=m`, `velocity` has shape `(m,)` and one `sigma` serves all axes.
    """
    return _fbm(check_count("dim", dim))


@cache
def coupled_ou() -> Model:
    """The paper's system: dY₁ = -alpha Y₂ dt + beta dB₁ and dY₂ = -beta Y₁ dt + beta dB₂."""
    model = Model(
        lambda t, y, p: -jnp.stack([p["alpha"] * y[1], p["beta"] * y[0]]),
        lambda t, y, p: p["beta"],
        {"alpha": 1.0, "beta": positive(1.0)},
        dim=2,
    )
    return _built_in(model, guesses.coupled_ou, coupled_ou)


@cache
def linear_growth() -> Model:
    """The paper's price equation as printed, dS = mu S dt + sigma dB."""
    model = Model(lambda t, y, p: p["mu"] * y, _sigma, {"mu": 0.0, "sigma": positive(1.0)})
    return _built_in(model, guesses.linear_growth, linear_growth)


@cache
def geometric() -> Model:
    """Geometric fractional Brownian motion, dS = mu S dt + sigma S dB, for S > 0."""
    model = Model(
        lambda t, y, p: p["mu"] * y,
        lambda t, y, p: p["sigma"] * y,
        {"mu": 0.0, "sigma": positive(1.0)},
    )
    return _built_in(model, guesses.geometric, geometric, positive_state=True)


@cache
def cir() -> Model:
    """The fractional Cox-Ingersoll-Ross process, dY = rate (mean - Y) dt + sigma √Y dB, Y > 0."""
    model = Model(
        _reversion,
        # The inner stages of a step may dip below zero; there the noise is switched off.
        lambda t, y, p: p["sigma"] * jnp.where(y > 0, jnp.sqrt(jnp.where(y > 0, y, 1.0)), 0.0),
        {"rate": positive(1.0), "mean": positive(1.0), "sigma": positive(1.0)},
    )
    return _built_in(model, guesses.cir, cir, positive_state=True)


@cache
def double_well() -> Model:
    """Motion in a double well, dY = (a Y - b Y³) dt + sigma dB."""
    model = Model(
        lambda t, y, p: p["a"] * y - p["b"] * y**3,
        _sigma,
        {"a": 1.0, "b": positive(1.0), "sigma": positive(1.0)},
    )
    return _built_in(model, guesses.double_well, double_well)


@cache
def rough_volatility() -> Model:
    """Returns that are normal with mean 0 and standard deviation exp(X), for a hidden X.

    The log-volatility follows dX = rate (mean - X) dt + sigma dB. The data are returns, such as
    the differences of log prices, in any unit.
    """
    params = {"rate": positive(1.0), "mean": 0.0, "sigma": positive(1.0)}
    model = Model(_reversion, _sigma, params, observe=_return)
    return _built_in(model, guesses.rough_volatility, rough_volatility, signed=True)


@cache
def _ou(dim: int) -> Model:
    if dim == 1:
        scalars = {"rate": positive(1.0), "mean": 0.0, "sigma": positive(1.0)}
        return _built_in(Model(_reversion, _sigma, scalars), guesses.ou, ou, dim)
    arrays = {"rate": np.eye(dim), "mean": np.zeros(dim), "sigma": positive(np.ones(dim))}
    model = Model(lambda t, y, p: p["rate"] @ (p["mean"] - y), _sigma, arrays, dim)
    return _built_in(model, guesses.ou, ou, dim)


@cache
def _fbm(dim: int) -> Model:
    params = {"velocity": np.zeros(dim) if dim > 1 else 0.0, "sigma": positive(1.0)}
    return _built_in(
        Model(lambda t, y, p: p["velocity"], _sigma, params, dim), guesses.fbm, fbm, dim
    )


def _reversion(t: Any, y: Any, p: Any) -> Any:
    return p["rate"] * (p["mean"] - y)


def _sigma(t: Any, y: Any, p: Any) -> Any:
    return p["sigma"]


def _return(t: Any, y: Any, p: Any) -> Any:
    from numpyro import distributions

    return distributions.Normal(0.0, jnp.exp(y))


def _built_in(
    model: Model, guess: Guess, constructor: Any, *arguments: int, **domain: Any
) -> Model:
    model._built_in = constructor, arguments
    model._equation = dataclasses.replace(model._equation, guess=guess, **domain)
    return model
