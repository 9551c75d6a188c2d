"""The pure likelihoods of a nonlinear model whose state is seen exactly.

`OneStepLikelihood` takes the noise as linear in time between two observations, and is
deterministic. `BridgeLikelihood` integrates the noise out on a finer grid, by importance sampling.
`one_step` and `importance` have their equations.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from fracjax._core.errors import InputError
from fracjax._core.runtime import full_precision
from fracjax._data.series import Series
from fracjax._likelihoods.base import Filtered, Likelihood
from fracjax._likelihoods.bridges import one_step
from fracjax._likelihoods.bridges.brackets import double_brackets
from fracjax._likelihoods.bridges.intervals import Interval
from fracjax._likelihoods.bridges.resolution import needs_of
from fracjax._likelihoods.bridges.shooting import INTEGRATION_STEPS, Integrator, shooting_problems
from fracjax._likelihoods.bridges.stages import Sampler, estimate_by_block
from fracjax._likelihoods.monte_carlo import UNTRUSTED
from fracjax._likelihoods.quantile_table import QuantileTable
from fracjax._model.equation import Params
from fracjax._noise.factor import noise_factor
from fracjax._sde.schemes import DEFAULT_SCHEME

NEEDS_KEY_AND_SUBSTEPS = "Bridges need both key and substeps. Give neither for the one-step form."

_Inputs = tuple[Params, Series, PRNGKeyArray]


@dataclass(frozen=True)
class OneStepLikelihood(Likelihood):
    """The likelihood under noise that is linear in time between two observations.

    It has derivatives of any order, and is NaN if no noise leads to some observation.
    """

    steps: int = INTEGRATION_STEPS
    """The fewest steps of the scheme in an interval."""
    scheme: str = DEFAULT_SCHEME

    @property
    def integrator(self) -> Integrator:
        """The scheme and the steps with which the equation is solved over an interval."""
        return Integrator(self.equation, self.scheme, self.steps)

    def filter(self, params: Params, series: Series, key: PRNGKeyArray | None = None) -> Filtered:
        """The predictive law carries no derivative."""
        increments, intervals = self._increments(params, series)
        factor = noise_factor(increments.hurst, series.grid)
        centred, jacobians = increments.centred(intervals)
        errors, variances = one_step.innovations(factor, centred, jacobians)

        params, intervals, means, noise_variances = jax.lax.stop_gradient(
            (params, intervals, increments.z - factor.errors(centred), factor.variances)
        )
        law = one_step.law_at_end(self.integrator, params, intervals, means, noise_variances)
        quantiles = jnp.where(series.grid.first[None, :, None], jnp.nan, law.quantiles)
        return Filtered(
            log_density=_log_densities(errors, variances, series),
            predictive=QuantileTable(quantiles),
            residuals=jnp.where(series.observed, errors / jnp.sqrt(variances), jnp.nan),
        )

    def log_densities(
        self, params: Params, series: Series, key: PRNGKeyArray | None = None
    ) -> Float[Array, " rows"]:
        increments, intervals = self._increments(params, series)
        factor = noise_factor(increments.hurst, series.grid)
        centred, jacobians = increments.centred(intervals)
        errors, variances = one_step.innovations(factor, centred, jacobians)
        return _log_densities(errors, variances, series)

    def bias(self, params: Params, series: Series) -> Float[Array, ""]:
        """A generous prediction of how far this form moves an estimate, in standard errors.

        It is the larger of the biases from the linear noise and from the integration scheme.
        """
        needs = needs_of(self.equation, *jax.lax.stop_gradient((params, series)))
        return jnp.maximum(needs.one_step_bias, needs.scheme_bias(1, self.scheme, self.steps))

    def is_accurate(self, params: Params, series: Series) -> Bool[Array, ""]:
        """Whether the sampling is fine enough to trust an estimate that is near `params`."""
        return self.bias(params, series) < UNTRUSTED

    def _increments(self, params: Params, series: Series) -> tuple[one_step.Increments, Interval]:
        problems = shooting_problems(self.equation, params, series, self.steps)
        z, jacobians = one_step.solve_increments(self.integrator, params, problems)
        brackets = double_brackets(self.equation, params, problems.intervals)
        hurst = jnp.asarray(params["hurst"])
        return one_step.Increments(hurst, z, jacobians, brackets), problems.intervals


@dataclass(frozen=True)
class BridgeLikelihood(Likelihood):
    """The likelihood by importance sampling of bridges, which needs a key.

    Only `loglik` has a derivative, and only the first one in the parameters.
    """

    substeps: int
    n_paths: int
    steps: int = INTEGRATION_STEPS
    """The fewest steps of the scheme in an interval."""
    scheme: str = DEFAULT_SCHEME

    @property
    def sampler(self) -> Sampler:
        """The grid and the numbers of bridges that it draws."""
        integrator = Integrator(self.equation, self.scheme, self.steps)
        return Sampler.of(integrator, self.substeps, self.n_paths)

    def filter(self, params: Params, series: Series, key: PRNGKeyArray | None = None) -> Filtered:
        """The predictive law and the residuals are those of the one-step form."""
        coarse = OneStepLikelihood(self.equation, self.steps, self.scheme).filter(params, series)
        return coarse._replace(log_density=self.log_densities(params, series, key))

    def log_densities(
        self, params: Params, series: Series, key: PRNGKeyArray | None = None
    ) -> Float[Array, " rows"]:
        """Terms that add up to an estimate of each path's log-likelihood.

        A bridge depends on all observations of its path, so a single term is no predictive density.
        """
        if key is None:
            raise InputError(NEEDS_KEY_AND_SUBSTEPS)
        return _by_row(self.sampler, params, series, key)

    def loglik(
        self, params: Params, series: Series, key: PRNGKeyArray | None = None
    ) -> Float[Array, ""]:
        """The estimate of the log-likelihood. Its derivative is the same bridges' score."""
        if key is None:
            raise InputError(NEEDS_KEY_AND_SUBSTEPS)
        return _loglik(self.sampler, params, series, key)


def _log_densities(
    errors: Float[Array, "rows m"], variances: Float[Array, "rows m"], series: Series
) -> Float[Array, " rows"]:
    terms = -(errors**2 / variances + jnp.log(2 * jnp.pi * variances)) / 2
    return jnp.where(series.observed, terms, 0.0).sum(axis=1)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _loglik(sampler: Sampler, params: Params, series: Series, key: PRNGKeyArray) -> Array:
    return estimate_by_block(sampler, params, series, key).loglik.mean()


@full_precision
def _loglik_jvp(sampler: Sampler, primals: _Inputs, tangents: _Inputs) -> tuple[Array, Array]:
    of_params, of_series, _ = tangents
    if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(of_series)):
        raise InputError(
            "The likelihood by bridges has derivatives in params only. Leave out key and substeps "
            "to differentiate the one-step form in the data or the times."
        )
    blocks = estimate_by_block(sampler, *primals)
    changes = [
        jnp.sum(blocks.gradient[name].mean(axis=0) * tangent)
        for name, tangent in of_params.items()
        if not isinstance(tangent, SymbolicZero)
    ]
    return blocks.loglik.mean(), sum(changes, jnp.zeros((), blocks.loglik.dtype))


_loglik.defjvp(_loglik_jvp, symbolic_zeros=True)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _by_row(sampler: Sampler, params: Params, series: Series, key: PRNGKeyArray) -> Array:
    return estimate_by_block(sampler, params, series, key).by_row.mean(axis=0)


@_by_row.defjvp
def _by_row_jvp(sampler: Sampler, primals: _Inputs, tangents: _Inputs) -> tuple[Array, Array]:
    raise InputError(
        "The likelihood by bridges has a derivative only as a sum over all paths. Leave out key "
        "and substeps to differentiate the one-step form of each."
    )
