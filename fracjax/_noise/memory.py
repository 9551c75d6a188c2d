"""The kernel H(2H - 1) x^(2H - 2) of fractional noise as a sum of exponentials.

The kernel is a Laplace transform of a power, which the trapezoid rule in the logarithm of the rate
integrates to about 1e-6. The rule's two infinite tails are summed in closed form and folded into
the outermost weights. The weights are negative for H < 1/2, which no recursion here minds.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from fracjax._data.series import Grid

SPACING = 0.6
"""The step in the logarithm of the rate."""

FASTEST = 100.0
"""The fastest rate times the shortest step. Anything faster is forgotten within one step."""

SLOWEST = 0.15
"""The slowest positive rate times the span. Anything slower is a polynomial over the data."""


def rates(octaves: int) -> Float[np.ndarray, " k"]:
    """Decay rates, fastest first and ending in 0, for lags from 1 to `2**octaves`."""
    count = math.ceil((math.log(FASTEST / SLOWEST) + octaves * math.log(2)) / SPACING) + 1
    return np.append(FASTEST * np.exp(-SPACING * np.arange(count)), 0.0)


def weights(hurst: Float[Array, ""], rates: Float[np.ndarray, " k"]) -> Float[Array, " k"]:
    """The weight of each rate."""
    power = 2 - 2 * hurst
    constant = SPACING * hurst * (2 * hurst - 1) * power * jnp.exp(-gammaln(power + 1))
    plain = constant * jnp.exp(power * _array(np.log(rates[:-1])))
    # Above the fastest rate the integrand is s⁻² times a polynomial in 1/s.
    above = plain[0] / jnp.expm1(SPACING * (2 * hurst + jnp.arange(3)))
    fast = np.linalg.inv((rates[0] / rates[:3]) ** np.arange(2, 5)[:, None])
    # Below the slowest it is a polynomial in s.
    below = plain[-1] / jnp.expm1(SPACING * (power + jnp.arange(4)))
    slow = np.linalg.inv((rates[-4:] / rates[-2]) ** np.arange(4)[:, None])
    folded = [_array(fast) @ above, jnp.zeros(len(rates) - 7), _array(slow) @ below]
    return jnp.append(plain, 0.0) + jnp.concatenate(folded)


def time_unit(grid: Grid) -> Float[Array, ""]:
    """The shortest step, in which the rates are measured. NaN if they cannot cover the span."""
    unit = jnp.min(grid.lengths)
    return jnp.where(grid.span <= unit * 2.0 ** (grid.octaves + 1), unit, jnp.nan)


def _array(constant: np.ndarray) -> Array:
    return jnp.asarray(constant, dtype=float)
