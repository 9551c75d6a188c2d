"""The exact log-likelihood with its score and Fisher information, for Fisher scoring.

The filter gives each observed value an innovation e with a variance s. Forward-mode
differentiation carries their derivatives e′ and s′ in the parameters θ through the same pass. Then

    log-likelihood   ℓ = −½ Σ (e² / s + log 2πs)
    score            ℓ′ = Σ [(s′ / 2s) (e² / s − 1) − e′ e / s]
    information      I = Σ [e′ e′ᵀ / s + s′ s′ᵀ / 2s²]

where each term of I is the Fisher information of one value given those before it.

An evaluation has two stages. The first is small and knows the model: it turns θ into a `System`
and its derivatives. The second runs the filter and knows only arrays, so that one compiled program
serves every model of the same size.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from fracjax._core.arrays import AnyArray
from fracjax._core.matrices import inner
from fracjax._core.scans import get
from fracjax._data.series import Series
from fracjax._fitting.objective import Call, Evaluation, Objective, Point, value_and_jacobian
from fracjax._fitting.run import FEWEST_SLOTS
from fracjax._likelihoods.linear.bundles import Bundles
from fracjax._likelihoods.linear.filtering import each_block, filter_for, join_blocks
from fracjax._likelihoods.linear.loop import Row, sum_rows
from fracjax._likelihoods.linear.system import System, blocks_of
from fracjax._likelihoods.linear.transitions import Transitions
from fracjax._model.equation import Equation, Params
from fracjax._model.layout import Layout


class Linearised(NamedTuple):
    """Arrays, and their derivatives in each coordinate of θ along one more axis."""

    value: PyTree
    jacobian: PyTree


class Rowwise(NamedTuple):
    """What each row contributes."""

    residuals: Float[Array, "*rows k lanes"]
    """e / √s, and NaN for a value that does not count."""
    scores: Float[Array, "*rows p lanes"]


class Settings(NamedTuple):
    """What the filter's program depends on, besides the shapes of its arrays."""

    substeps: int
    rowwise: bool
    """Whether it returns each row's contribution."""


@dataclass(frozen=True)
class Exact(Objective):
    """The exact likelihood as an objective. Its data are `Bundles`."""

    equation: Equation
    substeps: int

    def evaluate(
        self, call: Call, layout: Layout, point: Point, series: Bundles, latent: None
    ) -> Evaluation:
        """The log-likelihood, score and information at `point`."""
        # A single fit needs the rows later, and computing them always spares it a compilation.
        single = point.theta.shape[:-1] == (1,)
        return self.run(call, layout, series, point.fixed, point.theta, rowwise=single)[0]

    def run(
        self,
        call: Call,
        layout: Layout,
        bundles: Bundles,
        fixed: Mapping[str, AnyArray],
        theta: Float[AnyArray, "*sets p"],
        rowwise: bool,
    ) -> tuple[Evaluation, Rowwise | None]:
        """The same, and if `rowwise` what each row contributes."""
        blocks, initial = call(_blocks, (self.equation, layout), bundles, fixed, theta), None
        one_step = bundles.series.grid.even and blocks.value.varying is None
        if one_step and theta.shape == (1, FEWEST_SLOTS):
            # The tables are then most of the code and hardly any of the work. As a program of
            # their own they need no optimisation, and a single fit compiles sooner.
            initial = call(_initialise_blocks, self.substeps, bundles, blocks, tiny=True)
        return call(_filter_blocks, Settings(self.substeps, rowwise), bundles, blocks, initial)


class _Sums(NamedTuple):
    """What is added up over the rows."""

    loglik: Float[Array, ""]
    score: Float[Array, " p"]
    information: Float[Array, "p p"]
    determined: Float[Array, ""]
    """The number of rows after which no diffuse direction is left."""


class _Output(NamedTuple):
    """What the loop gives for one row: e and s with their derivatives, and two flags."""

    moments: Linearised
    counts: Bool[Array, " k"]
    determined: Bool[Array, ""]


def _blocks(
    model: tuple[Equation, Layout], bundles: Bundles, fixed: Params, theta: Float[Array, " p"]
) -> Linearised:
    """The model's independent systems. The Jacobian's axes are the blocks and then θ."""
    equation, layout = model
    blocks, jacobian = value_and_jacobian(
        lambda at: blocks_of(equation, layout.unpack(at, fixed), bundles.series), theta
    )
    return Linearised(blocks, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), jacobian))


def _initialise_blocks(substeps: int, bundles: Bundles, blocks: Linearised) -> Linearised:
    """Each block's tables and first state."""
    initialise = partial(_initialise, substeps, bundles.used)
    return each_block(initialise, bundles.series, blocks.value, blocks.jacobian)


def _initialise(
    substeps: int, used: Row, system: System, jacobian: System, series: Series
) -> Linearised:
    def initialise(system: System) -> tuple[PyTree, None]:
        return filter_for(system, series).initialise(substeps, used), None

    return _chain_rule(initialise, Linearised(system, jacobian))[0]


def _filter_blocks(
    settings: Settings, bundles: Bundles, blocks: Linearised, initial: Linearised | None
) -> tuple[Evaluation, Rowwise | None]:
    """Filter every block, from its `initial` tables and state if they are given, and add up."""

    def of_block(
        system: System, jacobian: System, initial: Linearised | None, series: Series
    ) -> tuple[Evaluation, Rowwise | None]:
        if initial is None:
            initial = _initialise(settings.substeps, bundles.used, system, jacobian, series)
        sums, rows = _filter(system, series, initial, bundles.used, settings.rowwise)
        loglik = jnp.where(sums.determined > 0, sums.loglik, jnp.nan)
        return Evaluation(loglik, sums.score, sums.information, health=jnp.zeros(())), rows

    each, rows = each_block(of_block, bundles.series, blocks.value, blocks.jacobian, initial)
    total = jax.tree.map(lambda leaf: leaf.sum(axis=0), each)
    return total, rows and Rowwise(join_blocks(rows.residuals), rows.scores.sum(axis=0))


def _filter(
    system: System, series: Series, initial: Linearised, used: Row, rowwise: bool
) -> tuple[_Sums, Rowwise | None]:
    """One pass of the filter over one block, with the derivatives of its state alongside."""
    chosen = filter_for(system, series)
    (tables, start), (tables_jacobian, start_jacobian) = initial

    def body(state: Linearised, row: Row) -> tuple[Linearised, _Output]:
        def advance(inputs: tuple[PyTree, PyTree]) -> tuple[PyTree, Bool[Array, " k"]]:
            following, found = chosen.advance(_with_constant_decay(inputs[0]), inputs[1], row)
            return (following, (found.error, found.variance)), found.counts

        inputs = Linearised((tables, state.value), (tables_jacobian, state.jacobian))
        outputs, counts = _chain_rule(advance, inputs)
        following, moments = map(Linearised, outputs.value, outputs.jacobian)
        return following, _Output(moments, counts, ~chosen.undetermined(following.value))

    def reduce(row: Row, output: _Output) -> tuple[_Sums, Rowwise | None]:
        sums, own = _terms(output, present=~jnp.isnan(get(series.values, row)))
        return sums, own if rowwise else None

    return sum_rows(body, reduce, Linearised(start, start_jacobian), len(series.times), used)


def _terms(output: _Output, present: Bool[Array, "k lanes"]) -> tuple[_Sums, Rowwise]:
    """One row's terms of the three sums in the module's docstring."""
    (error, variance), (error_jacobian, variance_jacobian) = output.moments
    counts = output.counts[:, None] & present
    lanes = jnp.sum(counts, axis=1, dtype=error.dtype)
    scale = jax.lax.rsqrt(variance)[:, None]
    residuals = error * scale  # e / √s
    of_mean = error_jacobian * scale[None]  # e′ / √s
    of_variance = variance_jacobian / variance[None]  # s′ / s
    excess = jnp.where(counts, residuals**2 - 1, 0.0)
    scores = jnp.sum(of_variance[..., None] * excess[None] / 2 - of_mean * residuals[None], axis=1)
    of_mean = of_mean.reshape(len(of_mean), -1)
    sums = _Sums(
        loglik=-(jnp.sum(residuals**2) + jnp.sum(lanes * jnp.log(2 * jnp.pi * variance))) / 2,
        score=scores.sum(axis=1),
        information=inner(of_mean, of_mean) + inner(of_variance * lanes[None], of_variance) / 2,
        determined=output.determined.astype(error.dtype),
    )
    return sums, Rowwise(jnp.where(counts, residuals, jnp.nan), scores)


def _chain_rule(
    function: Callable[[PyTree], tuple[PyTree, PyTree]], inputs: Linearised
) -> tuple[Linearised, PyTree]:
    """A function's first result with its derivatives in θ, and its second without any."""

    def along(tangent: PyTree) -> tuple[PyTree, PyTree, PyTree]:
        return jax.jvp(function, (inputs.value,), (tangent,), has_aux=True)

    value, jacobian, second = jax.vmap(along, out_axes=(None, 0, None))(inputs.jacobian)
    return Linearised(value, jacobian), second


def _with_constant_decay(tables: PyTree) -> PyTree:
    """The memory's decay does not depend on θ. Saying so spares the filter products with zero."""
    if not isinstance(tables, Transitions):
        return tables
    decay = jax.lax.stop_gradient(tables.steps.decay)
    return tables._replace(steps=tables.steps._replace(decay=decay))
