"""The kernel H(2H - 1) x^(2H - 2) of fractional noise as a sum of exponentials.

The kernel is the Laplace transform of a power of the rate s:

    x^(2H - 2) = ∫ exp(-s x) s^(2 - 2H) d(log s) / Γ(2 - 2H).

The trapezoid rule in log s integrates this to about 1e-6. The rule's two infinite tails are summed
in closed form and folded into the outermost weights. The weights are negative for H < 1/2, which no
recursion here minds.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fracjax._data.series import Grid, finest

SPACING = 0.6
"""The step in the logarithm of the rate. A shorter one is more accurate, and slower."""

FASTEST = 100.0
"""The fastest rate times the shortest step. Anything faster is forgotten within one step."""

SLOWEST = 0.15
"""The slowest positive rate times the span. Anything slower is a polynomial over the data."""

_INVERSE_GAMMA = (
    np.polynomial.Chebyshev.interpolate(
        np.vectorize(lambda h: 1 / math.gamma(3 - 2 * h)), 14, [0, 1]
    )
    .convert(kind=np.polynomial.Polynomial)
    .coef
)


def rates(octaves: int) -> Float[np.ndarray, " k"]:
    """Decay rates, fastest first and ending in 0, for lags from 1 to `2**octaves`."""
    count = math.ceil((math.log(FASTEST / SLOWEST) + octaves * math.log(2)) / SPACING) + 1
    return np.append(FASTEST * np.exp(-SPACING * np.arange(count)), 0.0)


def weights(hurst: Float[Array, "*h"], rates: Float[np.ndarray, " k"]) -> Float[Array, "*h k"]:
    """The weight of each rate, for each H."""
    own, last = _own_weights(hurst[..., None], rates)
    # Below the slowest rate the integrand is a polynomial in s.
    below = last / jnp.expm1(SPACING * (2 - 2 * hurst[..., None] + _orders(4, hurst)))
    return own + _combined(_below(rates), below)


def past_weights(
    hurst: Float[Array, " h"], rates: Float[np.ndarray, " k"]
) -> tuple[Float[np.ndarray, " slower"], Float[Array, "h k"], Float[Array, "h k slower"]]:
    """Weights for a function of the rate that is no polynomial below the slowest one.

    The infinite past is such a function. Returned are further rates at which it is needed, the
    weights of its values at `rates`, and what its values at the further ones add to each of them.
    """
    own, last = _own_weights(hurst[:, None], rates)
    ratios, power = np.exp(-SPACING * np.arange(1, 49)), 2 - 2 * hurst[:, None]
    further = last * jnp.exp(power * _array(np.log(ratios))[None])
    further = jnp.hstack([further[:, :-1], -further[:, -1:] / jnp.expm1(-SPACING * power)])
    shares = _below(rates) @ ratios ** np.arange(4)[:, None]
    return rates[-2] * ratios, own, _array(shares)[None] * further[:, None, :]


def inverse_gamma(hurst: Float[Array, "*h"]) -> Float[Array, "*h"]:
    """1 / Γ(3 - 2H), to 1e-12. XLA's gamma function and its derivative take long to compile."""
    powers = jnp.exp(jnp.log(hurst)[..., None] * _orders(len(_INVERSE_GAMMA), hurst))
    return jnp.sum(powers * _array(_INVERSE_GAMMA).reshape(*(1,) * hurst.ndim, -1), axis=-1)


def _own_weights(hurst: Float[Array, "*h 1"], rates: np.ndarray) -> tuple[Array, Array]:
    """The weights without the tail below the slowest positive rate, and that rate's own."""
    power = 2 - 2 * hurst
    constant = SPACING * hurst * (2 * hurst - 1) * power * inverse_gamma(hurst)
    logs = _array(np.log(rates[:-1])).reshape(*(1,) * (hurst.ndim - 1), -1)
    plain = constant * jnp.exp(power * logs)
    # Above the fastest rate the integrand is s⁻² times a polynomial in 1/s.
    above = plain[..., :1] / jnp.expm1(SPACING * (2 * hurst + _orders(3, hurst[..., 0])))
    fast = np.linalg.inv((rates[0] / rates[:3]) ** np.arange(2, 5)[:, None])
    padded = jnp.concatenate([plain, jnp.zeros_like(hurst)], axis=-1)
    return padded + _combined(np.pad(fast, [(0, len(rates) - 3), (0, 0)]), above), plain[..., -1:]


def _below(rates: np.ndarray) -> Float[np.ndarray, "k 4"]:
    """The weights on the last four rates that stand for each power of a slower one."""
    slow = np.linalg.inv((rates[-4:] / rates[-2]) ** np.arange(4)[:, None])
    return np.pad(slow, [(len(rates) - 4, 0), (0, 0)])


def _orders(count: int, like: Array) -> Array:
    return jnp.arange(count, dtype=float).reshape(*(1,) * like.ndim, -1)


def _combined(matrix: Float[np.ndarray, "k j"], amounts: Float[Array, "*h j"]) -> Array:
    columns = _array(matrix).reshape(*(1,) * (amounts.ndim - 1), *matrix.shape)
    return jnp.sum(columns * amounts[..., None, :], axis=-1)


def time_unit(grid: Grid, exposure: Float[Array, ""] | None = None) -> Float[Array, ""]:
    """The finest time, in which the rates are measured. NaN if they cannot cover the span."""
    unit = finest(jnp.asarray(grid.lengths), exposure, jnp)
    return jnp.where(grid.span <= unit * 2.0 ** (grid.octaves + 1), unit, jnp.nan)


def _array(constant: np.ndarray) -> Array:
    return jnp.asarray(constant, dtype=float)
