"""The switching likelihood as an objective: its value, its score and an information matrix.

Forward mode gives each row's score sᵢ, and with it the information Σᵢ sᵢ sᵢᵀ, at a cost that grows
with the number of parameters. Random parameters make the filter dozens of times larger. The score
then comes from one reverse pass, and the information, which only scales the search's steps, from a
coarse form of the same likelihood. Standard errors always come from the observed information.
"""

from dataclasses import dataclass
from operator import attrgetter

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fracjax._core.matrices import inner
from fracjax._data.series import Series
from fracjax._fitting.objective import Call, Evaluation, Objective, Point, value_and_jacobian
from fracjax._likelihoods.switching.emissions import Tables
from fracjax._likelihoods.switching.likelihood import SwitchingLikelihood
from fracjax._model.layout import Layout

Static = tuple[SwitchingLikelihood, Layout]


@dataclass(frozen=True)
class SwitchingObjective(Objective):
    """A likelihood, with the `coarse` one that gives the information if that is another."""

    likelihood: SwitchingLikelihood
    coarse: SwitchingLikelihood

    def evaluate(
        self, call: Call, layout: Layout, point: Point, series: Series, latent: None
    ) -> Evaluation:
        found = call(_forward, (self.coarse, layout), point, series)
        if self.coarse == self.likelihood:
            return found
        value, gradient = call(value_and_score, (self.likelihood, layout), point, series)
        return found._replace(value=value, gradient=gradient)


def value_and_score(
    static: Static, point: Point, series: Series
) -> tuple[Float[Array, ""], Float[Array, " p"]]:
    """Reverse mode through the filter, and forward mode from θ to its tables."""
    tables, slopes = value_and_jacobian(lambda at: _tables(static, point, series, at), point.theta)
    value, pulls = jax.value_and_grad(lambda at: jnp.sum(_terms(static, at, series)))(tables)
    pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(pulls), strict=True)
    return value, sum(
        inner(slope.reshape(len(slope), -1), pull.reshape(1, -1))[:, 0] for slope, pull in pairs
    )


def _forward(static: Static, point: Point, series: Series) -> Evaluation:
    terms, scores = value_and_jacobian(
        lambda at: _terms(static, _tables(static, point, series, at), series), point.theta
    )
    return Evaluation(
        jnp.sum(terms), jnp.sum(scores, axis=1), inner(scores, scores), health=jnp.zeros(())
    )


def _tables(static: Static, point: Point, series: Series, theta: Float[Array, " p"]) -> Tables:
    likelihood, layout = static
    return likelihood.tables(layout.unpack(theta, point.fixed), series, reversible=False)


def _terms(static: Static, tables: Tables, series: Series) -> Float[Array, " rows"]:
    return static[0].sweep(tables, series, attrgetter("log_density"))[1]
