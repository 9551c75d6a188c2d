"""The predictive law of an observation whose state is uncertain: a compound distribution.

With q the law of a row's state and G(y | x) the distribution function of one of its entries,

    F(y) = ∫ G(y | x) q(x) dx,

and likewise for the density and the moments. A Gaussian q is integrated by quadrature, and a
sample from q by its weighted sum. Each row's result depends on that row alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy.special import logsumexp, ndtri
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from fracjax._core.matrices import cholesky, product
from fracjax._likelihoods.hidden import marginals
from fracjax._likelihoods.hidden.laws import Rows, law_of
from fracjax._likelihoods.hidden.marginals import Integrand
from fracjax._likelihoods.hidden.roots import quantile_of
from fracjax._likelihoods.hidden.smoother import Sites
from fracjax._likelihoods.hidden.tilting import NODES, LogDensity, standard_rule, tilt_adaptively
from fracjax._likelihoods.predictive import Table
from fracjax._model.equation import Equation, Params
from fracjax._model.support import Distribution

LARGEST_JUMP = 0.25
"""How much G may differ between neighbouring Gauss-Hermite nodes. Where it differs more, the
observation is sharp beside the uncertainty of the state, and the slower, dense rule is used."""

DENSE_POINTS = 1024
"""The most points of the dense rule. For one coordinate, its error is then under 0.003 even for a
step."""

DENSE_TOLERANCE = 1e-5
"""The change under a doubling of the points at which the dense rule stops early."""

BLOCK = 32
"""How many points of each row are evaluated at once. More would take more memory."""

Function = Callable[[Rows, Float[Array, " m"], PRNGKeyArray], Integrand]
"""An integrand at one row and one state. It draws with the key if it has no closed form."""


class Doubling(NamedTuple):
    """The dense rule after its first points."""

    used: Int[Array, ""]
    weight: Float[Array, ""]
    total: Integrand
    average: Table
    """As it was at the last power of two, or when the entry settled."""
    unsettled: Bool[Array, "rows k"]


class SampledStates(NamedTuple):
    """A weighted sample of each row's state. A row with no law has NaN."""

    points: Float[Array, "rows m points"]
    weights: Float[Array, "#rows points"]
    """They sum to 1 in each row."""

    @property
    def is_known(self) -> Bool[Array, " rows"]:
        """Which rows have a law."""
        return jnp.isfinite(self.points).all(axis=(1, 2))

    def average(self, function: Function, rows: Rows, is_probability: bool = False) -> Integrand:
        """The expectation of `function` in each row."""
        count = self.points.shape[2]

        def add(total: Integrand, index: Int[Array, " block"]) -> tuple[Integrand, None]:
            held = jnp.minimum(index, count - 1)
            weights = jnp.where(index[None] < count, self.weights[:, held], 0.0)
            return _add_block(total, function, rows, self.points[:, :, held], weights, index), None

        blocks = jnp.arange(-(-count // BLOCK) * BLOCK).reshape(-1, BLOCK)
        return jax.lax.scan(add, _zero(rows), blocks)[0]

    def log_average(self, log_density: LogDensity, rows: Rows) -> Float[Array, " rows"]:
        """The logarithm of the expectation of a density in each row."""
        logs = jax.vmap(jax.vmap(log_density, (None, 1)))(rows, self.points)
        return logsumexp(logs, axis=1, b=self.weights)


class GaussianStates(NamedTuple):
    """A Gaussian law of each row's state. A row with no law has NaN."""

    mean: Float[Array, "rows m"]
    variance: Float[Array, "rows m m"]

    @property
    def is_known(self) -> Bool[Array, " rows"]:
        """Which rows have a law."""
        return jnp.isfinite(self.mean).all(axis=1) & jnp.isfinite(self.variance).all(axis=(1, 2))

    def average(self, function: Function, rows: Rows, is_probability: bool = False) -> Integrand:
        """The expectation of `function` in each row. A probability may be a sharp step."""
        size, dim = self.mean.shape

        if dim not in NODES:
            return self._average_densely(function, rows)
        nodes, logs = standard_rule(dim, NODES[dim])
        values, sampled = _evaluate(function, rows, self._at(nodes), jnp.arange(len(logs)))
        coarse = Integrand(_total(jnp.exp(logs)[None], values), sampled.any(axis=1))
        unresolved = coarse.sampled
        if is_probability:
            grid = values.reshape(size, *(NODES[dim],) * dim, *values.shape[2:])
            for axis in range(1, dim + 1):
                jumps = abs(jnp.diff(grid, axis=axis)) > LARGEST_JUMP
                unresolved |= jumps.any(axis=tuple(range(1, dim + 1)))
        dense = self._average_densely(function, rows, wanted=unresolved)
        return jax.tree.map(partial(jnp.where, unresolved), dense, coarse)

    def log_average(self, log_density: LogDensity, rows: Rows) -> Float[Array, " rows"]:
        """The logarithm of the expectation of a density in each row, by adaptive quadrature."""
        if self.mean.shape[1] not in NODES:
            nodes, weights = (jnp.asarray(part, float) for part in _dense_rule(self.mean.shape[1]))
            return SampledStates(self._at(nodes), weights[None]).log_average(log_density, rows)
        _, tilted = tilt_adaptively(log_density, rows, Sites.flat(self.mean), self.variance)
        return jnp.where(jnp.isnan(tilted.log_mass), -jnp.inf, tilted.log_mass)

    def _average_densely(
        self, function: Function, rows: Rows, wanted: Bool[Array, "rows k"] | bool = True
    ) -> Integrand:
        """The `wanted` averages over Sobol points, whose number doubles until each settles."""
        dim = self.mean.shape[1]
        nodes, weights = (jnp.asarray(part, float) for part in _dense_rule(dim))
        # In several dimensions the error is erratic, and few points could agree by chance.
        fewest = 2 * BLOCK if dim == 1 else DENSE_POINTS // 2

        def add(old: Doubling) -> Doubling:
            index, used = old.used + jnp.arange(BLOCK, dtype=jnp.int32), old.used + BLOCK
            points = self._at(nodes[:, index])
            total = _add_block(old.total, function, rows, points, weights[None, index], index)
            weight = old.weight + jnp.sum(weights[index])
            updated = old.unsettled & ((used & (used - 1)) == 0)  # At each power of two.
            average = jnp.where(updated, total.value / weight, old.average)
            moving = (abs(average - old.average) > DENSE_TOLERANCE) | total.sampled
            unsettled = jnp.where(updated, moving | (used < fewest), old.unsettled)
            return Doubling(used, weight, total, average, unsettled)

        zero = _zero(rows)
        first = Doubling(jnp.int32(0), jnp.zeros(()), zero, zero.value, zero.sampled | wanted)
        last = jax.lax.while_loop(
            lambda state: state.unsettled.any() & (state.used < DENSE_POINTS), add, first
        )
        return Integrand(last.average, last.total.sampled)

    def _at(self, nodes: Float[Array, "m points"]) -> Float[Array, "rows m points"]:
        roots = jax.vmap(partial(cholesky, singular=True))(self.variance)
        return self.mean[:, :, None] + jax.vmap(product, (0, None))(roots, nodes)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Compound:
    """The `Predictive` of each entry of `rows`, whose states have these laws. It is pure."""

    equation: Equation = field(metadata={"static": True})
    params: Params
    rows: Rows
    states: GaussianStates | SampledStates

    @property
    def is_discrete(self) -> bool:
        """Whether the observations are whole numbers."""
        row = jax.tree.map(lambda leaf: leaf[0], self.rows)
        return marginals.is_discrete(self._law(row, jnp.zeros(self.equation.dim)))

    @property
    def mean(self) -> Table:
        """The expected values."""
        return self._moments()[0]

    @property
    def std(self) -> Table:
        """The standard deviations."""
        return self._moments()[1]

    def logpdf(self, values: Table) -> Table:
        """The log-density at `values`, or the log-probability if the law is discrete."""
        rows = self._with_values(values)

        def of_entry(entry: Int[Array, ""]) -> Float[Array, " rows"]:
            def log_density(row: Rows, state: Array) -> Float[Array, ""]:
                return marginals.log_density(self._law(row, state), row.values)[entry]

            return self.states.log_average(log_density, rows)

        row = jax.tree.map(lambda leaf: leaf[0], rows)
        if not marginals.has_density(self._law(row, jnp.zeros(self.equation.dim))):
            return jnp.full(rows.values.shape, jnp.nan)
        return self._masked(jax.lax.map(of_entry, jnp.arange(values.shape[1])).T, values)

    def cdf(self, values: Table) -> Table:
        """The probability of no more than `values`."""
        return self.distribution(values).value

    def distribution(self, values: Table) -> Integrand:
        """`cdf`, and which of its entries had to be sampled."""

        def function(row: Rows, state: Array, key: PRNGKeyArray) -> Integrand:
            return marginals.cdf(self._law(row, state), row.values, key)

        found = self.states.average(function, self._with_values(values), is_probability=True)
        return found._replace(value=self._masked(jnp.clip(found.value, 0.0, 1.0), values))

    def quantile(self, probability: float) -> Table:
        """The least values at which `cdf` reaches this probability."""
        mean, std = self._moments()
        scale = jnp.where(jnp.isfinite(std) & (std > 0), std, 1.0)
        start = jnp.where(jnp.isfinite(mean), mean, 0.0) + scale * ndtri(probability)
        return quantile_of(self.cdf, probability, start, scale, self.is_discrete)

    def _moments(self) -> tuple[Table, Table]:
        """The mean, and the standard deviation by the law of total variance."""

        def conditional(row: Rows, state: Array, key: PRNGKeyArray) -> Integrand:
            return marginals.moments(self._law(row, state), key, len(row.values))

        def first(row: Rows, state: Array, key: PRNGKeyArray) -> Integrand:
            (mean, _), sampled = conditional(row, state, key)
            return Integrand(mean, sampled[0])

        def second(row: Rows, state: Array, key: PRNGKeyArray) -> Integrand:
            (mean, variance), sampled = conditional(row, state, key)
            return Integrand(variance + (mean - row.values) ** 2, sampled[0])

        mean = self.states.average(first, self.rows).value
        variance = self.states.average(second, self.rows._replace(values=mean)).value
        known = self.states.is_known[:, None]
        return jnp.where(known, mean, jnp.nan), jnp.where(known, jnp.sqrt(variance), jnp.nan)

    def _law(self, row: Rows, state: Float[Array, " m"]) -> Distribution:
        return law_of(self.equation, self.params, row, state)

    def _with_values(self, values: Table) -> Rows:
        return self.rows._replace(values=jnp.where(jnp.isnan(values), self.rows.values, values))

    def _masked(self, result: Table, values: Table) -> Table:
        return jnp.where(self.states.is_known[:, None] & ~jnp.isnan(values), result, jnp.nan)


def _evaluate(
    function: Function,
    rows: Rows,
    points: Float[Array, "rows m points"],
    index: Int[Array, " points"],
) -> Integrand:
    """`function` at each point of each row. Its draws are fixed, and differ between all of them."""

    def of_row(number: Array, row: Rows, own: Array) -> Integrand:
        key = jax.random.fold_in(jax.random.key(0), number)
        keys = jax.vmap(partial(jax.random.fold_in, key))(index)
        return jax.vmap(function, (None, 1, 0))(row, own, keys)

    return jax.vmap(of_row)(jnp.arange(len(points)), rows, points)


def _total(weights: Float[Array, "#rows points"], values: Float[Array, "rows points k"]) -> Table:
    return jnp.sum(weights[:, :, None] * values, axis=1)


def _zero(rows: Rows) -> Integrand:
    return Integrand(jnp.zeros(rows.values.shape), jnp.zeros(rows.values.shape, bool))


def _add_block(
    total: Integrand,
    function: Function,
    rows: Rows,
    points: Float[Array, "rows m block"],
    weights: Float[Array, "#rows block"],
    index: Int[Array, " block"],
) -> Integrand:
    """A weighted sum, with the terms of the points that have these numbers added."""
    values, sampled = _evaluate(function, rows, points, index)
    return Integrand(total.value + _total(weights, values), total.sampled | sampled.any(axis=1))


@cache
def _dense_rule(dim: int) -> tuple[Float[np.ndarray, "m points"], Float[np.ndarray, " points"]]:
    """Sobol points for a standard normal state, widened so that they reach into the tails."""
    from scipy.stats import qmc

    width = 1 + 0.7 / dim
    uniform = qmc.Sobol(dim, scramble=False).random(DENSE_POINTS).T + 0.5 / DENSE_POINTS
    nodes = width * scipy.special.ndtri(uniform)
    return nodes, scipy.special.softmax(-np.sum(nodes**2, axis=0) * (1 - width**-2) / 2)
