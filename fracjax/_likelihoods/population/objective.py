"""The log-likelihood of a population as an objective: the sum over its regimes and paths.

With vᵢₖ the integral of path i in regime k, and wₖ that regime's fraction,

    ℓᵢ = log Σₖ wₖ exp vᵢₖ,    pᵢₖ = wₖ exp(vᵢₖ − ℓᵢ),    sᵢ = Σₖ pᵢₖ ∇(log wₖ + vᵢₖ).

Far from a maximum the search is scaled by the information that the data would have if the regimes
were known, which makes its steps those of the EM algorithm. Near one, and with enough paths, it is
scaled by Σᵢ sᵢ sᵢᵀ, which allows for the doubt about the regimes and converges much sooner.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int

from fracjax._core.matrices import diagonal
from fracjax._fitting.objective import Call, Evaluation, Objective, Point, value_and_jacobian
from fracjax._likelihoods.population.effects import Effects, Entries, Regime, picked
from fracjax._likelihoods.population.integral import Integral, integrate
from fracjax._likelihoods.population.paths import Group
from fracjax._likelihoods.population.resolution import Resolution
from fracjax._likelihoods.quadrature import Rule
from fracjax._model.equation import Params
from fracjax._model.layout import Layout

PATHS_PER_PARAMETER = 5
"""With so many, the two kinds of information get equal weights at a maximum."""


class ByPath(NamedTuple):
    """The terms of the sum. Paths are in the order of their groups, padding included."""

    values: Float[Array, " paths"]
    probabilities: Float[Array, "regimes paths"]
    scores: Float[Array, "regimes slots paths"]
    """In θ, had the path been known to be of that regime."""
    jacobians: Float[Array, "regimes slots psi"]
    """The derivatives of each regime's coordinates ψ in θ."""


@dataclass(frozen=True)
class PopulationObjective(Objective):
    """The likelihood of a population, for data in groups."""

    effects: Effects
    resolution: Resolution

    def evaluate(
        self, call: Call, layout: Layout, point: Point, series: tuple[Group, ...], latent: None
    ) -> Evaluation:
        return self.in_detail(call, layout, point.theta, point.fixed, series)[0]

    def in_detail(
        self,
        call: Call,
        layout: Layout,
        theta: Float[Array, "*sets slots"],
        fixed: Params,
        groups: tuple[Group, ...],
    ) -> tuple[Evaluation, ByPath, list[Integral]]:
        """The objective, its terms, and each group's integrals."""
        effects, integrals = self.effects, []
        static, params = (effects, effects.directions(layout)), call(_params, layout, theta, fixed)
        for group in groups:
            rule = Rule._make(
                np.broadcast_to(part.astype(theta.dtype), theta.shape[:-1] + part.shape)
                for part in self.resolution.rule(group)
            )
            integrals.append(integrate(call, static, params, group, rule))
        terms = [(g.positions, *each[:3]) for g, each in zip(groups, integrals, strict=True)]
        at, by_path = call(_summed, (effects, layout), theta, fixed, terms)
        return at, by_path, integrals


def _params(layout: Layout, theta: Float[Array, " slots"], fixed: Params) -> Params:
    return layout.unpack(theta, fixed)


def _summed(
    static: tuple[Effects, Layout],
    theta: Float[Array, " slots"],
    fixed: Params,
    terms: list[tuple[Int[Array, " paths"], Array, Array, Array]],
) -> tuple[Evaluation, ByPath]:
    index, values, scores, informations = (
        jnp.concatenate(parts, axis=-1) for parts in zip(*terms, strict=True)
    )
    real, count = index >= 0, jnp.sum(index >= 0, dtype=theta.dtype)
    log_fractions, of_fractions, jacobians = _chain_rule(*static, theta, fixed)
    joint = jnp.where(real[None], values, 0.0) + log_fractions[:, None]
    totals = logsumexp(joint, axis=0)
    probabilities = jnp.where(real[None], jnp.exp(joint - totals[None]), 0.0)
    scores = jnp.sum(jacobians[..., None] * scores[:, None], axis=2) + of_fractions[..., None]
    scores = jnp.where(real[None, None], scores, 0.0)
    each = jnp.sum(probabilities[:, None] * scores, axis=0)
    gradient = jnp.sum(each, axis=1)

    within = jnp.where(real[None, None, None], probabilities[:, None, None] * informations, 0.0)
    within = jnp.sum(jacobians[..., None] * jnp.sum(within, axis=3)[:, None], axis=2)
    complete = jnp.sum(within[:, :, None] * jacobians[:, None], axis=(0, 3))
    of_counts = of_fractions * jnp.sum(probabilities, axis=1)[:, None]
    complete += jnp.sum(of_counts[:, :, None] * of_fractions[:, None], axis=0)
    centred = jnp.where(real[None], each - gradient[:, None] / count, 0.0)
    scatter = jnp.sum(centred[:, None] * centred[None], axis=2)
    own = diagonal(complete)
    distance = jnp.sum(jnp.where(own > 0, gradient**2 / own, 0.0))
    weight = count / (count + PATHS_PER_PARAMETER * static[1].size + 10 * distance)
    information = weight * scatter + (1 - weight) * complete
    value = jnp.sum(jnp.where(real, totals, 0.0))
    at = Evaluation(value, gradient, information, None, jnp.zeros(()))
    return at, ByPath(totals, probabilities, scores, jacobians)


def _chain_rule(
    effects: Effects, layout: Layout, theta: Float[Array, " slots"], fixed: Params
) -> tuple[
    Float[Array, " regimes"], Float[Array, "regimes slots"], Float[Array, "regimes slots psi"]
]:
    """The log fractions, and the derivatives in θ of those and of each regime's coordinates."""
    directions: Entries = effects.directions(layout)

    def natural(point: Float[Array, " slots"]) -> tuple[Array, Array]:
        params = layout.unpack(point, fixed)

        def of_regime(regime: Regime) -> Float[Array, " psi"]:
            return jnp.concatenate([picked(regime.median, directions), regime.spreads])

        return effects.log_fractions(params), jax.vmap(of_regime)(effects.regimes(params))

    def slopes(regime: Regime) -> Float[Array, " psi"]:
        """The derivative of each entry in its own coordinate."""
        moved, zeros = partial(effects.moved, regime.median, directions), jnp.zeros(len(directions))
        changes = jax.jvp(moved, (zeros,), (zeros + 1,))[1]
        return jnp.concatenate([picked(changes, directions), regime.spreads])

    params = layout.unpack(theta, fixed)
    (log_fractions, _), (of_fractions, of_entries) = value_and_jacobian(natural, theta)
    own = jax.vmap(slopes)(effects.regimes(params))[:, None, :]
    # An entry that is fixed on its bound has the slope 0, and does not move.
    return log_fractions, of_fractions.T, jnp.where(own > 0, of_entries.swapaxes(0, 1) / own, 0.0)
