"""The parts of `models.rough_volatility`: the law of a return, and the leverage effect.

    rᵢ = drift + exp(Xᵢ + Lᵢ) εᵢ,        Lᵢ = leverage · Σ_{j<i} exp(−leverage_rate (tᵢ − tⱼ)) zⱼ.

X is the fractional Ornstein-Uhlenbeck process, and the ε are independent with variance 1. The shock
zⱼ = (rⱼ − drift) / sⱼ is a return in units of the recent volatility: sⱼ² is an exponentially
weighted mean of the squares of r − drift, up to and including row j.

The shocks stand in for the ε, which are hidden. They are known from the data, so that the state
stays Gaussian. They do not depend on the unit of the returns, and they are bounded, so that the
volatility cannot explode.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Float

from fracjax._core.arrays import AnyArray
from fracjax._model import guesses
from fracjax._model.equation import Params
from fracjax._model.feedback import Feedback, History
from fracjax._model.support import Distribution

SCALE_ROWS = 50
"""The memory of s, in returns. With a shorter one the shocks are noisier and a crash is cut down
more; with a longer one s lags further behind the volatility. No shock exceeds its square root."""

STARTING_LEVERAGE = -0.02
"""Where a search starts. It is not 0, where the data would say nothing of `leverage_rate`."""

STARTING_MEMORY = 25
"""The steps over which the effect of a shock falls by a factor e, where a search starts."""


def return_law(t: Float[Array, ""], log_volatility: Float[Array, ""], p: Params) -> Distribution:
    """The law of a return with this standard deviation: Student's if `p` has degrees of freedom."""
    from numpyro import distributions

    mean, std = p.get("drift", 0.0), jnp.exp(log_volatility)
    if "df" in p:
        return distributions.StudentT(p["df"], mean, std * jnp.sqrt(1 - 2 / p["df"]))
    return distributions.Normal(mean, std)


@dataclass(frozen=True)
class Leverage(Feedback):
    """The history holds the decayed sum of the shocks, and the numerator and denominator of s²."""

    def start(self, params: Params) -> History:
        """No shocks so far. The median variance counts in s² as one earlier return."""
        return jnp.stack([0.0, jnp.exp(2 * params["mean"]), 1.0])

    def record(self, params: Params, history: History, values: Float[Array, " 1"]) -> History:
        """Take one return into s, and add its shock."""
        shocks, squares, weight = history
        excess, kept = values[0] - params.get("drift", 0.0), 1 - 1 / SCALE_ROWS
        squares, weight = kept * squares + excess**2, kept * weight + 1
        return jnp.stack([shocks + excess / jnp.sqrt(squares / weight), squares, weight])

    def decay(self, params: Params, history: History, elapsed: Float[Array, ""]) -> History:
        """The shocks fade with time, and s only with new returns."""
        shocks, squares, weight = history
        return jnp.stack([shocks * jnp.exp(-params["leverage_rate"] * elapsed), squares, weight])

    def shift(self, params: Params, history: History) -> Float[Array, " 1"]:
        """L, which is added to the log-volatility."""
        return params["leverage"] * history[:1]


def starting_values(
    names: tuple[str, ...], moves: guesses.Moves, hurst: guesses.Hurst
) -> dict[str, Float[AnyArray, "sets 1 1"]]:
    """The guesses from the data for those parameters of a model that depend on its units."""
    drift = moves.mean(moves.after)
    centred = moves.of(lambda returns: returns - drift) if "drift" in names else moves
    found = guesses.rough_volatility(centred, hurst)
    found |= {"drift": drift, "leverage_rate": 1 / (STARTING_MEMORY * moves.mean(moves.steps))}
    return {name: value for name, value in found.items() if name in names}
