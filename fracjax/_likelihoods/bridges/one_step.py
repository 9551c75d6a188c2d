"""The one-step likelihood: the noise is taken as linear in time between two observations.

Each interval is solved for the increment z that carries one observation to the next. The
likelihood is the Gaussian density of these increments over the Jacobians ∂y/∂z. It is exact when
the drift and the noise fields commute, and otherwise biased at coarse sampling.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from fracjax._core.matrices import apply, orthogonalise
from fracjax._data.series import Series
from fracjax._fitting.objective import Evaluation, Unpack, gaussian_evaluation
from fracjax._likelihoods.bridges.shooting import (
    Integrator,
    Interval,
    along_chord,
    at_root,
    evenly,
    intervals_of,
    search,
)
from fracjax._model.equation import Equation, Params
from fracjax._noise.factor import noise_factor
from fracjax._noise.steps import Innovations

_compiled = partial(jax.jit, static_argnames=("equation", "substeps", "scheme"))


@_compiled
def one_step_increments(
    equation: Equation, params: Params, series: Series, substeps: int, scheme: str
) -> Float[Array, "rows m"]:
    """The noise's increment up to each row: 0 where a path starts, NaN where there is none."""
    return _roots(Integrator(equation, scheme, substeps), params, series)[0]


@_compiled
def one_step_innovations(
    equation: Equation, params: Params, series: Series, substeps: int, scheme: str
) -> Innovations:
    """The increments' prediction errors, carried to the units of the state.

    Each coordinate is conditioned on those before it, as for a linear model.
    """
    increments, jacobians = _roots(Integrator(equation, scheme, substeps), params, series)
    factor = noise_factor(params["hurst"], series.grid)
    rows, _ = jax.vmap(orthogonalise)(jacobians, jacobians)
    errors = jax.vmap(apply)(rows, factor.errors(increments))
    variances = jnp.sum(rows**2, axis=2) * factor.variances[:, None]
    first = series.grid.first[:, None]
    return Innovations(jnp.where(first, 0.0, errors), jnp.where(first, 1.0, variances))


@_compiled
def one_step_loglik(
    equation: Equation, params: Params, series: Series, substeps: int, scheme: str
) -> Float[Array, ""]:
    """The log-likelihood, with `substeps` steps of `scheme` in each interval.

    It is NaN if some observation cannot be reached from the one before.
    """
    return one_step_innovations(equation, params, series, substeps, scheme).loglik(series.observed)


@dataclass(frozen=True)
class OneStep:
    """The one-step likelihood as an `Objective`, with its Fisher information."""

    equation: Equation
    substeps: int
    scheme: str

    def start(self, series: Series) -> None:
        """Nothing is carried between steps."""

    def evaluate(
        self,
        key: PRNGKeyArray,
        theta: Float[Array, " p"],
        unpack: Unpack,
        series: Series,
        latent: Any,
    ) -> Evaluation:
        """The objective at `theta`. It is deterministic."""

        def innovations(point: Float[Array, " p"]) -> Innovations:
            return one_step_innovations(
                self.equation, unpack(point), series, self.substeps, self.scheme
            )

        return gaussian_evaluation(innovations, theta, series.observed)


def _roots(
    integrator: Integrator, params: Params, series: Series
) -> tuple[Float[Array, "rows m"], Float[Array, "rows m m"]]:
    def root(interval: Interval) -> tuple[Array, Array]:
        guess = along_chord(integrator.equation, params, interval)
        aim = evenly(jnp.zeros_like(guess)[None])
        z, found = search(integrator, params, interval, aim, guess)
        z, jacobian = at_root(integrator, params, interval, aim, z)
        return z * jnp.where(found, 1.0, jnp.nan), jacobian

    increments, jacobians = jax.vmap(root)(intervals_of(series))
    return jnp.where(series.grid.first[:, None], 0.0, increments), jacobians
