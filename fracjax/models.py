"""Ready-made models. Each takes its starting values from the data.

B is fractional Brownian motion, and every model has its index H as the parameter `"hurst"`.
Calling a constructor again returns the same object, so nothing is compiled twice.
"""

import dataclasses
from collections.abc import Callable
from functools import cache, partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from fracjax._core.errors import InputError, check_count, unknown
from fracjax._model import guesses, volatility
from fracjax._model.constraints import Constraint, positive
from fracjax._model.derived import ANOMALOUS_DIFFUSION, Derived
from fracjax._model.equation import Guess, Params
from fracjax._model.feedback import Feedback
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

_TAILS = ("normal", "t")

_Declared = dict[str, Constraint | ArrayLike]


def ou(dim: int = 1) -> Model:
    """The fractional Ornstein-Uhlenbeck process, dY = rate (mean - Y) dt + sigma dB.

    Args:
        dim: The number of coordinates. With `dim=1` the rate is positive. With `dim=m`, `rate` is
            any `(m, m)` matrix, and `mean` and `sigma` have shape `(m,)`.

    Returns:
        A linear model with the parameters `rate`, `mean`, `sigma` and `hurst`.

    Example:
        >>> import fracjax as fj
        >>> fj.models.ou()
        Model(dim=1, params=[rate, mean, sigma, hurst], linear)
    """
    return _ou(check_count("dim", dim))


def fbm(dim: int = 1) -> Model:
    """Fractional Brownian motion with drift, dY = velocity dt + sigma dB.

    Args:
        dim: The number of coordinates. With `dim=m`, `velocity` has shape `(m,)`, and one `sigma`
            serves all axes.

    Returns:
        A linear model with the parameters `velocity`, `sigma` and `hurst`.

    Example:
        >>> import fracjax as fj
        >>> fj.models.fbm(dim=2)
        Model(dim=2, params=[velocity, sigma, hurst], linear)
    """
    return _fbm(check_count("dim", dim))


@cache
def coupled_ou() -> Model:
    """The paper's system: dY₁ = -alpha Y₂ dt + beta dB₁ and dY₂ = -beta Y₁ dt + beta dB₂.

    Returns:
        A linear model of two coordinates, with the parameters `alpha`, `beta` and `hurst`.

    Example:
        >>> import fracjax as fj
        >>> fj.models.coupled_ou()
        Model(dim=2, params=[alpha, beta, hurst], linear)
    """
    model = Model(
        lambda t, y, p: -jnp.stack([p["alpha"] * y[1], p["beta"] * y[0]]),
        lambda t, y, p: p["beta"],
        {"alpha": 1.0, "beta": positive(1.0)},
        dim=2,
    )
    return _built_in(model, guesses.coupled_ou, coupled_ou)


@cache
def linear_growth() -> Model:
    """The paper's price equation as printed, dS = mu S dt + sigma dB.

    Returns:
        A linear model with the parameters `mu`, `sigma` and `hurst`.

    Example:
        >>> import fracjax as fj
        >>> fj.models.linear_growth()
        Model(dim=1, params=[mu, sigma, hurst], linear)
    """
    model = Model(lambda t, y, p: p["mu"] * y, _sigma, {"mu": 0.0, "sigma": positive(1.0)})
    return _built_in(model, guesses.linear_growth, linear_growth)


@cache
def geometric() -> Model:
    """Geometric fractional Brownian motion, dS = mu S dt + sigma S dB, for S > 0.

    Returns:
        A model with the parameters `mu`, `sigma` and `hurst`. It is `fbm()` for log S.

    Example:
        >>> import fracjax as fj
        >>> fj.models.geometric()
        Model(dim=1, params=[mu, sigma, hurst], nonlinear)
    """
    model = Model(
        lambda t, y, p: p["mu"] * y,
        lambda t, y, p: p["sigma"] * y,
        {"mu": 0.0, "sigma": positive(1.0)},
    )
    return _built_in(model, guesses.geometric, geometric, positive_state=True)


@cache
def cir() -> Model:
    """The fractional Cox-Ingersoll-Ross process, dY = rate (mean - Y) dt + sigma √Y dB, Y > 0.

    At H = 1/2 the integral is Stratonovich's. The mean of the textbook's Itô equation is then
    `mean + sigma**2 / (4 * rate)`.

    Returns:
        A model with the positive parameters `rate`, `mean` and `sigma`, and `hurst`.

    Example:
        >>> import fracjax as fj
        >>> fj.models.cir()
        Model(dim=1, params=[rate, mean, sigma, hurst], nonlinear)
    """
    model = Model(
        _reversion,
        # The inner stages of a step may dip below zero; there the noise is switched off.
        lambda t, y, p: p["sigma"] * jnp.where(y > 0, jnp.sqrt(jnp.where(y > 0, y, 1.0)), 0.0),
        {"rate": positive(1.0), "mean": positive(1.0), "sigma": positive(1.0)},
    )
    return _built_in(model, guesses.cir, cir, positive_state=True)


@cache
def double_well() -> Model:
    """Motion in a double well, dY = (a Y - b Y³) dt + sigma dB. The wells are at ±√(a / b).

    Returns:
        A model with the parameters `a`, `b`, `sigma` and `hurst`.

    Example:
        >>> import fracjax as fj
        >>> fj.models.double_well()
        Model(dim=1, params=[a, b, sigma, hurst], nonlinear)
    """
    model = Model(
        lambda t, y, p: p["a"] * y - p["b"] * y**3,
        _sigma,
        {"a": 1.0, "b": positive(1.0), "sigma": positive(1.0)},
    )
    return _built_in(model, guesses.double_well, double_well)


def rough_volatility(leverage: bool = False, drift: bool = False, tails: str = "normal") -> Model:
    """Returns whose standard deviation is exp(X), for a hidden log-volatility X.

    X follows dX = rate (mean - X) dt + sigma dB. The data are returns, such as the differences of
    log prices, in any unit.

    Args:
        leverage: Whether returns move later volatility. Each return, in units of the recent
            volatility, then adds `"leverage"` times itself to the log-volatility, and that effect
            fades at the rate `"leverage_rate"`. Falls raise volatility if `"leverage"` is negative.
        drift: Whether the returns have a mean, `"drift"`, for each row. Otherwise it is 0.
        tails: The law of a return given the volatility: `"normal"`, or `"t"` for Student's with
            `"df"` degrees of freedom, which exceed 2.

    Returns:
        A model with the parameters `rate`, `mean`, `sigma` and `hurst`, and those named above.

    Example:
        >>> import fracjax as fj
        >>> list(fj.models.rough_volatility(leverage=True, drift=True, tails="t").params)
        ['rate', 'mean', 'sigma', 'leverage', 'leverage_rate', 'drift', 'df']
    """
    for name, flag in {"leverage": leverage, "drift": drift}.items():
        if not isinstance(flag, bool | np.bool_):
            raise InputError(
                f"{name} must be True or False, not {flag!r}. To hold it at a value, give "
                f"{name}=True here, and fixed={{{name!r}: ...}} to fit."
            )
    if not isinstance(tails, str) or tails not in _TAILS:
        raise unknown("tails", tails, _TAILS)
    return _rough_volatility(bool(leverage), bool(drift), tails)


@cache
def _ou(dim: int) -> Model:
    if dim == 1:
        scalars: _Declared = {"rate": positive(1.0), "mean": 0.0, "sigma": positive(1.0)}
        return _built_in(Model(_reversion, _sigma, scalars), guesses.ou, ou, dim)
    arrays: _Declared = {
        "rate": np.eye(dim),
        "mean": np.zeros(dim),
        "sigma": positive(np.ones(dim)),
    }
    model = Model(lambda t, y, p: p["rate"] @ (p["mean"] - y), _sigma, arrays, dim)
    return _built_in(model, guesses.ou, ou, dim)


@cache
def _fbm(dim: int) -> Model:
    params: _Declared = {"velocity": np.zeros(dim) if dim > 1 else 0.0, "sigma": positive(1.0)}
    model = Model(lambda t, y, p: p["velocity"], _sigma, params, dim)
    return _built_in(model, guesses.fbm, fbm, dim, derived=ANOMALOUS_DIFFUSION)


@cache
def _rough_volatility(leverage: bool, drift: bool, tails: str) -> Model:
    params: _Declared = {"rate": positive(1.0), "mean": 0.0, "sigma": positive(1.0)}
    if leverage:
        params |= {"leverage": volatility.STARTING_LEVERAGE, "leverage_rate": positive(1.0)}
    if drift:
        params["drift"] = 0.0
    if tails == "t":
        params["df"] = Constraint(np.array(10.0), low=2.0)
    # With no arguments, the plain model's files can be read by versions that have no others.
    plain = not (leverage or drift or tails == "t")
    return _built_in(
        Model(_reversion, _sigma, params, observe=volatility.return_law),
        partial(volatility.starting_values, tuple(params)),
        rough_volatility,
        *(() if plain else (leverage, drift, tails)),
        signed=True,
        feedback=volatility.Leverage() if leverage else None,
    )


def _reversion(t: Float[Array, ""], y: Float[Array, ""], p: Params) -> Float[Array, ""]:
    return p["rate"] * (p["mean"] - y)


def _sigma(t: Float[Array, ""], y: Float[Array, "*m"], p: Params) -> Float[Array, "*m"]:
    return p["sigma"]


def _built_in(
    model: Model,
    guess: Guess,
    constructor: Callable[..., Model],
    *arguments: int | str,
    positive_state: bool = False,
    signed: bool = False,
    feedback: Feedback | None = None,
    derived: Derived | None = None,
) -> Model:
    """`model` with what only a built-in one has. It is saved as `constructor(*arguments)`."""
    model._built_in = constructor, arguments
    model._equation = dataclasses.replace(
        model._equation,
        guess=guess,
        positive_state=positive_state,
        signed=signed,
        feedback=feedback,
        derived=derived,
    )
    return model
