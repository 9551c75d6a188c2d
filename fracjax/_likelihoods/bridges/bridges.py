"""The likelihood with the noise integrated out on a finer grid, by importance sampling."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from fracjax._core.errors import InputError
from fracjax._core.faults import Fault, Phrase
from fracjax._core.limits import check_array
from fracjax._core.runtime import full_precision
from fracjax._data.series import Series
from fracjax._fitting.objective import Evaluation, Unpack
from fracjax._likelihoods.bridges.brackets import pushes
from fracjax._likelihoods.bridges.centre import TOLERANCE, find_centre
from fracjax._likelihoods.bridges.intervals import intervals_of
from fracjax._likelihoods.bridges.one_step import STEPS
from fracjax._likelihoods.bridges.proposal import make_noise
from fracjax._likelihoods.bridges.sampling import Block, estimate
from fracjax._likelihoods.bridges.shooting import Integrator, resolved
from fracjax._model.equation import Equation, Params

FEWER = Fault(
    "fewer",
    "Give fewer {option} or split the series",
    option=Phrase("substeps", "substeps (in Python)"),
)

PAIRS = 8
"""Antithetic pairs in a block. Memory follows this, and not the number of blocks."""


class Sampler(NamedTuple):
    """How bridges are drawn. Static under `jit`."""

    integrator: Integrator
    pieces: int
    blocks: int
    pairs: int

    @property
    def settings(self) -> dict[str, Any]:
        """What a result records of it."""
        return {
            "likelihood": "bridges",
            "substeps": self.pieces,
            "integration_steps": self.integrator.steps,
            "scheme": self.integrator.scheme,
            "n_paths": 2 * self.pairs * self.blocks,
        }


def make_sampler(
    equation: Equation, scheme: str, pieces: int, draws: int, steps: int = STEPS
) -> Sampler:
    """A sampler of at least this many `draws` and integration `steps`."""
    blocks = -(-draws // (2 * PAIRS))
    pairs = max(2, -(-draws // (2 * blocks)))
    return Sampler(
        Integrator(equation, scheme, pieces * -(-steps // pieces)), pieces, blocks, pairs
    )


def check_size(sampler: Sampler, rows: int, dim: int) -> None:
    """Refuse a block of bridges whose stored states would be too many."""
    numbers = 4 * sampler.pairs * rows * sampler.integrator.steps * dim * (dim + 1)
    check_array(numbers, "Drawing these bridges", FEWER)


def sample(
    sampler: Sampler,
    params: Params,
    series: Series,
    key: PRNGKeyArray,
    start: Float[Array, "rows k m"] | None = None,
    tolerance: Float[ArrayLike, ""] = TOLERANCE,
) -> tuple[Block, Float[Array, "rows k m"]]:
    """The independent estimates of all blocks, and the centre, which is sought from `start`."""
    integrator, pieces, blocks, pairs = sampler
    intervals, chord = jax.vmap(partial(resolved, integrator, params))(intervals_of(series))
    sloped = make_noise(params["hurst"], series.grid, pieces)
    start = _no_path(series, pieces) if start is None else start

    push, backward = jax.vjp(lambda at: pushes(integrator.equation, pieces, at, intervals), params)
    centre = find_centre(
        integrator, params, intervals, chord, sloped.noise, push.mean, start, tolerance
    )

    def block(key: PRNGKeyArray) -> Block:
        found, of_push = estimate(integrator, params, intervals, sloped, push, centre, key, pairs)
        rest = jax.tree.map(jnp.nan_to_num, backward(of_push)[0])
        return found._replace(gradient=jax.tree.map(jnp.add, found.gradient, rest))

    # A block's draws do not depend on how many others there are.
    keys = jax.vmap(partial(jax.random.fold_in, key))(jnp.arange(blocks))
    if blocks == 1:
        return jax.tree.map(lambda leaf: leaf[None], block(keys[0])), centre.path
    return jax.lax.map(block, keys), centre.path


class Shift(NamedTuple):
    """What `Bridges` keeps from one step to the next."""

    path: Float[Array, "rows k m"]
    """The learned shift of the bridges."""
    information: Float[Array, "p p"]
    """Supplied by the caller and handed on unchanged, since draws do not give one cheaply."""
    tolerance: Float[Array, ""]
    """How closely the centre is sought, as for `centre.TOLERANCE`. Handed on unchanged too."""


@dataclass(frozen=True)
class Bridges:
    """The likelihood by bridges as an `Objective` in `size` coordinates.

    Its health is the number of windows of intervals whose weights are degenerate.
    """

    sampler: Sampler
    size: int

    def start(self, series: Series) -> Shift:
        """No shift, and no information."""
        information = jnp.zeros((self.size, self.size))
        return Shift(_no_path(series, self.sampler.pieces), information, jnp.full((), TOLERANCE))

    def evaluate(
        self,
        key: PRNGKeyArray,
        theta: Float[Array, " p"],
        unpack: Unpack,
        series: Series,
        latent: Shift,
    ) -> Evaluation:
        """The estimate at `theta` from the draws of `key`."""
        params, backward = jax.vjp(unpack, theta)
        blocks, path = sample(self.sampler, params, series, key, latent.path, latent.tolerance)
        value, gradient, degenerate = jax.tree.map(lambda leaf: leaf.mean(axis=0), blocks)
        carried = latent._replace(path=path)
        return Evaluation(value, backward(gradient)[0], latent.information, carried, degenerate)


def bridge_loglik(
    equation: Equation,
    params: Params,
    series: Series,
    key: PRNGKeyArray,
    n_paths: int,
    substeps: int,
    scheme: str,
) -> Float[Array, ""]:
    """The log-likelihood with the noise integrated out on `substeps` pieces of each interval.

    Its derivative in `params` is the same bridges' estimate of the score.
    """
    return _loglik(make_sampler(equation, scheme, substeps, n_paths), params, series, key)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _loglik(sampler: Sampler, params: Params, series: Series, key: PRNGKeyArray) -> Array:
    return sample(sampler, params, series, key)[0].value.mean()


@full_precision
def _loglik_jvp(sampler: Sampler, primals: Any, tangents: Any) -> tuple[Array, Array]:
    if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents[1])):
        raise InputError(
            "The likelihood by bridges has derivatives in params only. Leave out key and substeps "
            "to differentiate the one-step form in the data or the times."
        )
    blocks, _ = sample(sampler, *primals)
    changes = [
        jnp.sum(blocks.gradient[name].mean(axis=0) * tangent)
        for name, tangent in tangents[0].items()
        if not isinstance(tangent, SymbolicZero)
    ]
    return blocks.value.mean(), sum(changes, jnp.zeros((), blocks.value.dtype))


_loglik.defjvp(_loglik_jvp, symbolic_zeros=True)


def _no_path(series: Series, pieces: int) -> Float[Array, "rows k m"]:
    return jnp.zeros((len(series.values), pieces, series.values.shape[1]))
