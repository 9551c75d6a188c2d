"""Each path's likelihood in one regime, integrated over its nonlinear effects z.

    log E exp ℓ(Z) ≈ log Σⱼ wⱼ exp ℓ(zⱼ)

The score is the posterior mean of the scores at the nodes. Short paths in `Blocks` share an even
grid of nodes, since their posteriors are wide. A path in a `Stack` gets a Gauss-Hermite rule that
is centred and scaled on its own posterior, which is adaptive quadrature. A node at which the model
is undefined, as where it has no stationary law, counts as impossible.

A regime's coordinates ψ are the `directions` of a path's parameters, followed by the logarithms
of all spreads.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int, PyTree

from fracjax._core.matrices import apply, cholesky, diagonal, inner, inverse
from fracjax._data.series import Series
from fracjax._fitting.objective import Call
from fracjax._likelihoods.draws import each_draw
from fracjax._likelihoods.population.effects import Effects, Entries, Regime
from fracjax._likelihoods.population.paths import Blocks, Chain, Group, Stack
from fracjax._likelihoods.population.terms import (
    Alone,
    EndToEnd,
    SideBySide,
    Terms,
    path_terms,
    posterior_cov,
)
from fracjax._likelihoods.population.whitening import Whitened, whiten_along, whiten_block
from fracjax._likelihoods.quadrature import Rule
from fracjax._model.equation import Params

MODE_ITERATIONS, MODE_TOLERANCE = 40, 1e-4
"""The search for a path's posterior mode stops within a hundredth of a standard deviation."""

In = TypeVar("In")
Out = TypeVar("Out")

Static = tuple[Effects, Entries]
"""The effects, and the directions in which to differentiate. With none there is only the value."""

Table = tuple[Whitened, Whitened | None]
"""A series whitened at every regime and node, which are the first two axes."""


class Integral(NamedTuple):
    """What is known of each path within a regime. For all regimes, they are the first axis."""

    value: Float[Array, "*regimes paths"]
    score: Float[Array, "*regimes psi paths"] | None
    information: Float[Array, "*regimes psi psi paths"] | None
    nodes: Float[Array, "*regimes nodes nonlinear #paths"]
    log_weights: Float[Array, "*regimes nodes paths"]
    """The posterior probability of each node."""
    mean: Float[Array, "*regimes nodes linear paths"]
    """Like `cov`, of the standardised linear effects at each node."""
    cov: Float[Array, "*regimes nodes linear linear paths"]


def integrate(call: Call, static: Static, params: Params, group: Group, rule: Rule) -> Integral:
    """The integrals of any group. The filter has a program of its own, apart from the products."""
    if isinstance(group, Stack):
        return call(_integrate_stack, static, params, group, rule)
    if isinstance(group, Blocks):
        table = call(_tabulate_template, static, params, group.template, rule)
    else:
        table = call(_tabulate_chain, static, params, group, rule)
    return call(_integrate_table, static[0], params, group, rule, table)


def _tabulate_template(static: Static, params: Params, template: Series, rule: Rule) -> Table:
    """All that `Blocks` need of the filter."""
    return _tabulate(static, params, rule, template, None, with_matrix=True)


def _tabulate_chain(static: Static, params: Params, chain: Chain, rule: Rule) -> Table:
    """All that a `Chain` needs of the filter."""
    return _tabulate(static, params, rule, chain.series, chain.used, with_matrix=False)


def _tabulate(
    static: Static,
    params: Params,
    rule: Rule,
    series: Series,
    used: Int[Array, ""] | None,
    with_matrix: bool,
) -> Table:
    effects, directions = static

    def of_regime(regime: Regime) -> Table:
        def at(node: Float[Array, " nonlinear"]) -> Table:
            unit = effects.moved(
                regime.median, effects.nonlinear, regime.spreads[: len(node)] * node
            )
            return whiten_along(effects, directions, unit, series, used, with_matrix)

        if not effects.nonlinear:
            return jax.tree.map(lambda leaf: leaf[None], at(rule.nodes[0]))
        return jax.lax.map(lambda row: _only_if(row[1] > -jnp.inf, at, row[0]), tuple(rule))

    return each_draw(of_regime, effects.regimes(params))


def _integrate_table(
    effects: Effects, params: Params, group: Blocks | Chain, rule: Rule, table: Table
) -> Integral:
    """The integrals of paths that share their nodes, for all regimes."""

    def terms(linear: Float[Array, " linear"], whitened: Table) -> Terms:
        if isinstance(group, Chain):
            paths = EndToEnd(jnp.cumsum(group.series.grid.first) - 1, len(group.positions))
            return path_terms(*whitened, linear, paths)
        each = []
        for block in group.blocks:
            at, slopes = (
                whiten_block(whitened[0], block),
                whitened[1] and whiten_block(whitened[1], block),
            )
            each.append(path_terms(at, slopes, linear, SideBySide()))
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=-1), *each)

    def of_regime(both: tuple[Float[Array, " q"], Table]) -> Integral:
        spreads, own = both
        at = partial(terms, spreads[len(effects.nonlinear) :])
        return _quadrature(at, own, rule, spreads, adapted=False)

    return each_draw(of_regime, (effects.regimes(params).spreads, table))


def _integrate_stack(static: Static, params: Params, stack: Stack, rule: Rule) -> Integral:
    """The integrals of paths that each get their own nodes, for all regimes."""

    def of_path(path: Stack) -> Integral:
        return _integrate_path(static, params, path.series, path.used, rule)

    each = each_draw(lambda path: _only_if(path.positions >= 0, of_path, path), stack)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf[..., 0], 0, -1), each)


def _integrate_path(
    static: Static, params: Params, series: Series, used: Int[Array, ""] | None, rule: Rule
) -> Integral:
    """The integrals of the one path of a series, for all regimes, by adaptive quadrature."""
    effects, directions = static

    def of_regime(regime: Regime) -> Integral:
        median, spreads = regime
        centre, scale = _posterior_mode(
            effects, *jax.lax.stop_gradient((median, spreads, series)), used
        )
        nodes = centre[None] + inner(jnp.asarray(rule.nodes), scale)
        squares = jnp.sum(rule.nodes**2 - nodes**2, axis=1)
        log_weights = rule.log_weights + squares / 2 + jnp.sum(jnp.log(diagonal(scale)))
        own = Rule(nodes, log_weights)  # type: ignore[arg-type]

        def terms(node: Float[Array, " nonlinear"]) -> Terms:
            return _terms_at(effects, directions, median, spreads, series, used, node)

        return _quadrature(terms, nodes, own, spreads, adapted=True)

    return jax.lax.map(of_regime, effects.regimes(params))


def _terms_at(
    effects: Effects,
    directions: Entries,
    median: Params,
    spreads: Float[Array, " q"],
    series: Series,
    used: Int[Array, ""] | None,
    node: Float[Array, " nonlinear"],
) -> Terms:
    unit = effects.moved(median, effects.nonlinear, spreads[: len(node)] * node)
    whitened = whiten_along(effects, directions, unit, series, used)
    return path_terms(*whitened, spreads[len(node) :], Alone())


class _Ascent(NamedTuple):
    """The best point of a search for a mode, and what to try next."""

    node: Float[Array, " nonlinear"]
    value: Float[Array, ""]
    cov: Float[Array, "nonlinear nonlinear"]
    step: Float[Array, " nonlinear"]
    gain: Float[Array, ""]
    """Twice the rise that the step promises."""
    iteration: Int[Array, ""]


def _posterior_mode(
    effects: Effects,
    median: Params,
    spreads: Float[Array, " q"],
    series: Series,
    used: Int[Array, ""] | None,
) -> tuple[Float[Array, " nonlinear"], Float[Array, "nonlinear nonlinear"]]:
    """The mode of z by Fisher scoring, and a triangular root of the covariance there."""
    size = len(effects.nonlinear)
    own, identity = spreads[:size], jnp.eye(size)

    def advance(best: _Ascent) -> _Ascent:
        node = best.node + best.step
        terms = _terms_at(effects, effects.nonlinear, median, spreads, series, used, node)
        assert terms.score is not None and terms.information is not None
        value, gradient = terms.value[0] - jnp.sum(node**2) / 2, own * terms.score[:, 0] - node
        cov = inverse(identity + own[:, None] * terms.information[..., 0] * own[None])
        step = apply(cov, gradient)
        step /= jnp.maximum(1.0, jnp.max(abs(step)) / 2)
        moved = _Ascent(node, value, cov, step, jnp.sum(step * gradient), best.iteration + 1)
        retried = best._replace(step=best.step / 3, gain=best.gain / 3, iteration=moved.iteration)
        better = (value >= best.value) & jnp.isfinite(moved.gain)
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), moved, retried)

    def unfinished(best: _Ascent) -> Bool[Array, ""]:
        return (best.gain > MODE_TOLERANCE) & (best.iteration < MODE_ITERATIONS)

    origin, one = jnp.zeros(size), jnp.ones(())
    start = _Ascent(origin, -jnp.inf * one, identity, origin, one, jnp.zeros((), jnp.int32))
    best = jax.lax.while_loop(unfinished, advance, start)
    return best.node + best.step, cholesky(best.cov)


def _only_if(wanted: Bool[Array, ""], function: Callable[[In], Out], argument: In) -> Out:
    """`function(argument)`, or zeros at no cost for padding."""
    function = jax.jit(function)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, argument))
    return jax.lax.cond(wanted, function, lambda _: zeros, argument)


class _Means(NamedTuple):
    """Posterior means over the nodes."""

    score: Float[Array, "b paths"]
    information: Float[Array, "b b paths"]
    stretching: Float[Array, "nonlinear paths"]
    """Of each nonlinear effect times its score."""


def _quadrature(
    terms: Callable[..., Terms],
    inputs: PyTree,
    rule: Rule,
    spreads: Float[Array, " q"],
    adapted: bool,
) -> Integral:
    """The integral over the nodes of a rule. `terms` takes one node's entry of the `inputs`."""
    terms = jax.jit(terms)
    shapes = jax.eval_shape(terms, jax.tree.map(lambda leaf: leaf[0], inputs))
    size, derived = rule.nodes.shape[1], shapes.score is not None
    if not derived:
        # In reverse mode only one node's filter is then held at a time.
        terms = jax.checkpoint(terms)

    def add(carry: tuple, row: tuple) -> tuple[tuple, tuple]:
        (mass, means), (node, log_weight, own) = carry, row
        at = terms(own)
        defined = jnp.isfinite(at.value)
        log_mass = jnp.where(defined, log_weight + at.value, -jnp.inf)
        if derived:
            mass = jnp.logaddexp(mass, log_mass)
            share, new = (
                jnp.exp(log_mass - mass),
                _Means(at.score, at.information, node[:, None] * at.score[:size]),
            )
            means = jax.tree.map(lambda a, b: _blended(a, b, share, defined), means, new)
        mean, cov = (_blended(jnp.zeros_like(a), a, 1.0, defined) for a in (at.mean, at.cov))
        return (mass, means), (log_mass, mean, cov)

    zeros = jax.tree.map(jnp.zeros_like, shapes)
    impossible = zeros.value - jnp.inf

    def unless_padding(carry: tuple, row: tuple) -> tuple[tuple, tuple]:
        skipped = impossible, zeros.mean, zeros.cov
        return jax.lax.cond(row[1] > -jnp.inf, add, lambda same, _: (same, skipped), carry, row)

    start = _Means(zeros.score, zeros.information, zeros.score[:size]) if derived else None
    (_, means), (masses, mean, cov) = jax.lax.scan(
        unless_padding, (impossible, start), (*rule, inputs)
    )
    value = logsumexp(masses, axis=0)
    value = jnp.where(value > -jnp.inf, value, jnp.nan)
    nodes = jnp.asarray(rule.nodes)[..., None]
    found = Integral(value, None, None, nodes, masses - value[None], mean, cov)
    return found if means is None else _with_derivatives(found, means, spreads[:size], adapted)


def _blended(old: Array, new: Array, share: Array | float, defined: Bool[Array, " paths"]) -> Array:
    share, defined = (jnp.broadcast_to(each, old.shape) for each in (share, defined))
    return jnp.where(defined, old + share * (new - old), old)


def _with_derivatives(
    found: Integral, means: _Means, spreads: Float[Array, " nonlinear"], adapted: bool
) -> Integral:
    """The score in ψ, and the information that it would have if the posterior were normal."""
    weights, size = jnp.exp(found.log_weights)[:, None], len(spreads)
    score, stretching = means.score, spreads[:, None] * means.stretching
    coupling = means.information[:, :size] * spreads[None, :, None]
    cov = posterior_cov(coupling[:size] * spreads[:, None, None])[0]
    gain = jnp.sum(coupling[:, :, None] * cov[None], axis=1)
    if adapted:
        # The log posterior's gradient has the mean 0. Subtracting it as a control variate keeps a
        # narrow posterior from magnifying the error of a rule with few nodes.
        drift = spreads[:, None] * score[:size] - jnp.sum(weights * found.nodes, axis=0)
        score -= jnp.sum(gain * drift[None], axis=1)
        kept = _diagonals(cov)
        stretching = kept * stretching + (1 - kept) * (jnp.sum(weights * found.nodes**2, 0) - 1)
    linear_cov = jnp.sum(weights[:, None] * found.cov, axis=0)
    linear = jnp.sum(weights * found.mean**2, axis=0) + _diagonals(linear_cov) - 1
    blocks = [means.information - jnp.sum(gain[:, None] * coupling[None], axis=2)]
    blocks += [2 * (jnp.eye(len(each))[..., None] - each) ** 2 for each in (cov, linear_cov)]
    return found._replace(
        score=jnp.concatenate([score, stretching, linear]), information=_block_diagonal(blocks)
    )


def _diagonals(matrices: Float[Array, "n n paths"]) -> Float[Array, "n paths"]:
    return diagonal(jnp.moveaxis(matrices, 2, 0)).T


def _block_diagonal(blocks: list[Float[Array, "n n paths"]]) -> Float[Array, "all all paths"]:
    ends = np.cumsum([len(block) for block in blocks]).tolist()
    return jnp.concatenate(
        [
            jnp.pad(block, [(0, 0), (end - len(block), ends[-1] - end), (0, 0)])
            for block, end in zip(blocks, ends, strict=True)
        ]
    )
