"""The pure likelihood of a population.

Row by row it is a mixture over components, each a regime and a node of the nonlinear effects. A
component's weight is its posterior probability given the earlier rows of the path, and its law is
the base model's, with the linear effects integrated over their posterior given those rows.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from fracjax._data.series import Series
from fracjax._fitting.objective import directly, value_and_jacobian
from fracjax._likelihoods.base import Filtered, Likelihood
from fracjax._likelihoods.draws import each_draw
from fracjax._likelihoods.population.effects import Effects
from fracjax._likelihoods.population.integral import integrate
from fracjax._likelihoods.population.paths import Chain, Group, Stack
from fracjax._likelihoods.population.resolution import Resolution
from fracjax._likelihoods.population.terms import posterior_cov
from fracjax._likelihoods.predictive import Mixture, Normal, Predictive
from fracjax._likelihoods.quadrature import Rule, gauss_hermite, trapezoid
from fracjax._model.equation import Params


@dataclass(frozen=True)
class PopulationLikelihood(Likelihood):
    """The likelihood of paths that differ."""

    effects: Effects
    resolution: Resolution

    def filter(self, params: Params, series: Series, key: PRNGKeyArray | None = None) -> Filtered:
        """Predict each row from the earlier rows of its path, on the resolution's shared grid.

        The residuals are those at one draw of each path's regime and effects from their posterior.
        The `key` chooses that draw and nothing else.
        """
        effects, first, rule = self.effects, series.grid.first, trapezoid(self.resolution.grid)
        nodes, size = jnp.asarray(rule.nodes, dtype=float), len(effects.nonlinear)
        keys = jax.random.split(jax.random.key(0) if key is None else key)
        normals = _at_end(jax.random.normal(keys[0], (len(first), len(effects.linear))), first)

        def of_component(number: Array) -> tuple[Array, Predictive, Array]:
            median, spreads = effects.regime(params, number // len(nodes))
            shifts = spreads[:size] * nodes[number % len(nodes)]
            unit = effects.moved(median, effects.nonlinear, shifts)
            return _filter_component(effects, unit, spreads[size:], series, normals)

        prior = (effects.log_fractions(params)[:, None] + rule.log_weights[None]).reshape(-1, 1)
        sums, laws, residuals = each_draw(of_component, jnp.arange(len(prior)))
        after, before = prior + sums, prior + _before(sums.T, first).T
        log_density = logsumexp(after, axis=0) - logsumexp(before, axis=0)
        drawn = _at_end(jax.random.categorical(keys[1], after, axis=0), first)
        law = Mixture(jax.nn.softmax(before, axis=0)[..., None], laws)
        return Filtered(log_density, law, residuals[drawn, jnp.arange(len(first))])

    def loglik(
        self, params: Params, series: Series, key: PRNGKeyArray | None = None
    ) -> Float[Array, ""]:
        """The log-likelihood of all paths together, with nonlinear effects on the shared grid."""
        chain = Chain(jnp.arange(len(series.times)), series, None)
        return group_loglik(self.effects, params, chain, trapezoid(self.resolution.grid))

    def path_loglik(self, params: Params, series: Series) -> Float[Array, ""]:
        """The log-likelihood of a series with one path, on nodes that adapt to it."""
        if not self.effects.nonlinear:
            return self.loglik(params, series)
        stack = Stack(jnp.zeros(1, int), jax.tree.map(lambda a: jnp.asarray(a)[None], series), None)
        return group_loglik(self.effects, params, stack, gauss_hermite(self.resolution.adaptive))


def group_loglik(effects: Effects, params: Params, group: Group, rule: Rule) -> Float[Array, ""]:
    """The log-likelihood of a group's paths."""
    rule = Rule._make(jnp.asarray(part, dtype=float) for part in rule)
    values = integrate(directly, (effects, ()), params, group, rule).value
    each = logsumexp(values + effects.log_fractions(params)[:, None], axis=0)
    return jnp.sum(jnp.where(group.positions >= 0, each, 0.0))


def _filter_component(
    effects: Effects,
    unit: Params,
    spreads: Float[Array, " q"],
    series: Series,
    normals: Float[Array, "rows q"],
) -> tuple[Float[Array, " rows"], Predictive, Float[Array, "rows k"]]:
    """The log-likelihood of each path up to each row, the rows' laws, and drawn residuals."""
    first = series.grid.first

    def filtered(standardised: Float[Array, " q"]) -> Filtered:
        params = effects.moved(unit, effects.linear, spreads * standardised)
        return effects.likelihood.filter(params, series)._replace(state=None)

    if not effects.linear:
        at = filtered(spreads)
        return _running_sum(at.log_density, first), at.predictive, at.residuals
    at, slopes = value_and_jacobian(filtered, jnp.zeros(len(spreads)))
    loadings, residuals = slopes.residuals.swapaxes(0, 1), jnp.nan_to_num(at.residuals)
    pull = _running_sum(-jnp.einsum("rqk,rk->rq", loadings, residuals), first)
    information = _running_sum(jnp.einsum("rpk,rqk->rpq", loadings, loadings), first)

    def posterior(information: Array, pull: Array) -> tuple[Array, Array, Array]:
        cov, log_determinant = posterior_cov(jnp.moveaxis(information, 0, 2))
        return jnp.einsum("pqr,rq->rp", cov, pull), jnp.moveaxis(cov, 2, 0), log_determinant

    mean, cov, log_determinant = posterior(information, pull)
    sums = _running_sum(at.log_density, first) + (jnp.sum(mean * pull, 1) + log_determinant) / 2
    drawn = _at_end(mean + jnp.einsum("rpq,rq->rp", jnp.linalg.cholesky(cov), normals), first)
    mean, cov, _ = posterior(_before(information, first), _before(pull, first))
    responses = slopes.predictive.mean
    law = Normal(
        at.predictive.mean + jnp.einsum("qrk,rq->rk", responses, mean),
        jnp.sqrt(at.predictive.std**2 + jnp.einsum("prk,rpq,qrk->rk", responses, cov, responses)),
    )
    return sums, law, at.residuals + jnp.einsum("rqk,rq->rk", loadings, drawn)


def _by_row(flags: Bool[Array, " rows"], like: Array) -> Bool[Array, "rows ..."]:
    return flags.reshape(-1, *(1,) * (like.ndim - 1))


def _running_sum(terms: Float[Array, "rows ..."], first: Bool[Array, " rows"]) -> Array:
    """The sum over each row and the earlier ones of its path."""

    def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        total = jnp.where(row[1], 0.0, total) + row[0]
        return total, total

    return jax.lax.scan(add, jnp.zeros_like(terms[0]), (terms, first))[1]


def _before(sums: Float[Array, "rows ..."], first: Bool[Array, " rows"]) -> Array:
    """Running sums without the row itself."""
    return jnp.where(_by_row(first, sums), 0.0, jnp.roll(sums, 1, axis=0))


def _at_end(array: Array, first: Bool[Array, " rows"]) -> Array:
    """For each row, the entry at the last row of its path."""
    rows = jnp.arange(len(first))
    return array[jax.lax.cummin(jnp.where(jnp.roll(first, -1), rows, rows[-1]), reverse=True)]
