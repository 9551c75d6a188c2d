"""The two likelihoods as chains of stages, which is how the optimiser evaluates them.

Each stage is a pure function, run through `call`. Under a trace that simply runs it. In a fit it
compiles a program for each, so that they compile side by side, and those that know nothing of the
model or of the grid are shared. A `tiny` stage runs too briefly to be worth optimising.

The mathematics is in the modules that the stages come from. Here they are only joined, and their
derivatives put together by the chain rule.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from fracjax._core.faults import Fault
from fracjax._core.limits import check_array
from fracjax._data.series import Grid, Series
from fracjax._fitting.objective import (
    Call,
    Evaluation,
    Objective,
    Point,
    directly,
    padded,
    unpacked,
    value_and_jacobian,
)
from fracjax._likelihoods.bridges import importance, mode, one_step, projection
from fracjax._likelihoods.bridges.brackets import (
    DoubleBracket,
    NoiseMean,
    double_brackets,
    noise_means,
)
from fracjax._likelihoods.bridges.intervals import Interval
from fracjax._likelihoods.bridges.proposal import SlopedCovariance, substep_factor
from fracjax._likelihoods.bridges.shooting import Integrator, ShootingProblems, shooting_problems
from fracjax._likelihoods.monte_carlo import SUBSTEPS
from fracjax._model.equation import Equation, Params
from fracjax._model.layout import Layout
from fracjax._noise.factor import SlopedFactor

PAIRS = 8
"""Antithetic pairs in a block. Memory follows this, and not the number of blocks."""

SHORT_FACTOR = 2048
"""The equal steps up to which a fit spends less time on their factor than optimising it would."""

FEWER_SUBSTEPS = Fault("fewer", "Give fewer {option} or split the series", option=SUBSTEPS)


@dataclass(frozen=True)
class OneStepObjective(Objective):
    """The one-step likelihood, with Fisher's information.

    Its latent is the `full_mean` of `one_step.Increments.centred`, which is 0 in a search.
    """

    integrator: Integrator

    def start(self, series: Series) -> Float[Array, ""]:
        return jnp.zeros(())

    def evaluate(
        self, call: Call, layout: Layout, point: Point, series: Series, latent: Float[Array, ""]
    ) -> Evaluation:
        params, _ = call(unpacked, layout, point, tiny=True)
        problems = _prepare(call, self.integrator, params, series)
        factor = _factor(call, 1, params["hurst"], series.grid)
        roots = call(_roots_and_slopes, (self.integrator, layout), point, problems)
        brackets = call(
            _brackets_and_slopes, (self.integrator.equation, layout), point, problems.intervals
        )
        return call(_one_step_evaluation, None, series, problems, factor, roots, brackets, latent)


class Sampler(NamedTuple):
    """How bridges are drawn. Static under `jit`."""

    integrator: Integrator
    substeps: int
    blocks: int
    """The number of blocks of draws, each of which gives an independent estimate."""
    pairs: int
    """The antithetic pairs of draws in a block."""

    @classmethod
    def of(cls, integrator: Integrator, substeps: int, n_paths: int) -> "Sampler":
        """A sampler of at least `n_paths` draws, with whole integration steps in a substep."""
        blocks = -(-n_paths // (2 * PAIRS))
        pairs = max(2, -(-n_paths // (2 * blocks)))
        steps = substeps * -(-integrator.steps // substeps)
        return cls(integrator._replace(steps=steps), substeps, blocks, pairs)

    @property
    def settings(self) -> dict[str, str | int]:
        """The settings that a fit records of this sampler."""
        return {
            "likelihood": "bridges",
            "substeps": self.substeps,
            "integration_steps": self.integrator.steps,
            "scheme": self.integrator.scheme,
            "n_paths": 2 * self.pairs * self.blocks,
        }

    def check_size(self, rows: int) -> None:
        """Refuse a block of bridges whose stored states would be too many."""
        dim = self.integrator.equation.dim
        numbers = 4 * self.pairs * rows * self.integrator.steps * dim * (dim + 1)
        check_array(numbers, "Drawing these bridges", FEWER_SUBSTEPS)


class BlockEstimate(NamedTuple):
    """What one block of bridges gives, or each of several."""

    loglik: Float[Array, "*blocks"]
    by_row: Float[Array, "*blocks rows"]
    gradient: Params
    degenerate: Float[Array, "*blocks"]
    """The number of windows of intervals in which few draws carry the weight."""


class BridgeState(NamedTuple):
    """What `BridgeObjective` carries from one evaluation to the next."""

    mode: Float[Array, "rows k m"]
    """The last mode, from which the next is sought. Zeros at first."""
    information: Float[Array, "p p"]
    """Supplied by the caller and handed on unchanged, since draws do not give one cheaply."""
    tolerance: Float[Array, ""]
    """How closely the mode is sought, as for `mode.TOLERANCE`. Handed on unchanged too."""


@dataclass(frozen=True)
class BridgeObjective(Objective):
    """The likelihood by bridges. The caller supplies the first `BridgeState`.

    Its health is the number of windows of intervals whose weights are degenerate.
    """

    sampler: Sampler

    def evaluate(
        self, call: Call, layout: Layout, point: Point, series: Series, latent: BridgeState
    ) -> Evaluation:
        sampler, integrator = self.sampler, self.sampler.integrator
        params, key_data = call(unpacked, layout, point, tiny=True)
        problems = _prepare(call, integrator, params, series)
        brackets, bracket_slopes = call(
            _brackets_and_slopes, (integrator.equation, layout), point, problems.intervals
        )
        proposal = _proposal(
            call, sampler, params, series.grid, problems, brackets, latent.mode, latent.tolerance
        )
        if sampler.blocks == 1:
            first = np.zeros(key_data.shape[:-1], np.int32)
            blocks = _block(call, sampler, proposal, key_data, first)
        else:
            blocks = call(_all_blocks, sampler, proposal, key_data)
        latent = latent._replace(mode=proposal.constraints.mode.increments)
        return call(_bridge_evaluation, layout, point, blocks, bracket_slopes, latent, tiny=True)


def estimate_by_block(
    sampler: Sampler, params: Params, series: Series, key: PRNGKeyArray
) -> BlockEstimate:
    """The independent estimates of all blocks at given parameters, as one pure function."""
    equation, (rows, dim) = sampler.integrator.equation, series.values.shape
    problems = shooting_problems(equation, params, series, sampler.integrator.steps)
    brackets, backward = jax.vjp(
        lambda at: double_brackets(equation, at, problems.intervals), params
    )
    start = jnp.zeros((rows, sampler.substeps, dim))
    proposal = _proposal(
        directly, sampler, params, series.grid, problems, brackets, start, mode.TOLERANCE
    )
    blocks, of_brackets = _all_blocks(sampler, proposal, jax.random.key_data(key))
    through_brackets = jax.tree.map(jnp.nan_to_num, jax.lax.map(backward, of_brackets)[0])
    return blocks._replace(gradient=jax.tree.map(jnp.add, blocks.gradient, through_brackets))


class _Proposal(NamedTuple):
    """What all blocks share."""

    params: Params
    problems: ShootingProblems
    covariance: SlopedCovariance
    brackets: DoubleBracket
    mean: Float[Array, "rows k m"]
    constraints: projection.Constraints


def _proposal(
    call: Call,
    sampler: Sampler,
    params: Params,
    grid: Grid,
    problems: ShootingProblems,
    brackets: DoubleBracket,
    start: Float[Array, "rows k m"],
    tolerance: Float[ArrayLike, ""],
) -> _Proposal:
    integrator, substeps, hurst = sampler.integrator, sampler.substeps, params["hurst"]
    covariance = SlopedCovariance(
        substeps=_factor(call, substeps, hurst, grid), intervals=_factor(call, 1, hurst, grid)
    )
    law = call(mode.substep_law, substeps, hurst, brackets, problems.intervals, tiny=True)
    found = call(
        mode.find_mode, integrator, params, problems, covariance.value, law, start, tolerance
    )
    constraints = projection.Constraints(problems.intervals, found, law.mean.jacobian)
    return _Proposal(params, problems, covariance, brackets, law.mean.increments, constraints)


def _block(
    call: Call,
    sampler: Sampler,
    proposal: _Proposal,
    key_data: UInt32[Array, " 2"],
    number: Int[ArrayLike, ""],
) -> tuple[BlockEstimate, DoubleBracket]:
    """One block's estimate. What its gradient owes to the brackets comes apart, as that in them."""
    params, problems, covariance, brackets, mean, constraints = proposal
    integrator, groups, centre = sampler.integrator, problems.groups, constraints.mode.increments
    pinned, slope = call(
        importance.draw_pinned, sampler.pairs, covariance, centre, key_data, number
    )
    projected, roots = call(
        projection.project, integrator, params, groups, constraints, pinned.draws
    )
    weighed = call(_weigh, None, covariance, centre, mean, pinned, slope, projected, roots.found)
    adjoint = projection.Adjoint(pinned.draws, slope.draws, roots, weighed.of_projected)
    backward = call(projection.project_backward, integrator, params, groups, constraints, adjoint)
    return call(_gathered, None, params, brackets, problems.intervals, weighed, backward, tiny=True)


def _all_blocks(
    sampler: Sampler, proposal: _Proposal, key_data: UInt32[Array, " 2"]
) -> tuple[BlockEstimate, DoubleBracket]:
    block = partial(_block, directly, sampler, proposal, key_data)
    return jax.lax.map(block, jnp.arange(sampler.blocks))


def _prepare(
    call: Call, integrator: Integrator, params: Params, series: Series
) -> ShootingProblems:
    # With the steps as an input, one program serves every grid.
    steps = np.full(params["hurst"].shape, float(integrator.steps))
    return call(shooting_problems, integrator.equation, params, series, steps, tiny=True)


def _factor(call: Call, substeps: int, hurst: Float[Array, ""], grid: Grid) -> SlopedFactor:
    tiny = grid.even and grid.first.shape[-1] * substeps <= SHORT_FACTOR
    return call(substep_factor, substeps, hurst, grid, tiny=tiny)


def _weigh(_: None, *inputs: Array) -> importance.Weighed:
    return importance.weigh(*inputs)  # type: ignore[arg-type]


def _brackets_and_slopes(
    static: tuple[Equation, Layout], point: Point, intervals: Interval
) -> tuple[DoubleBracket, DoubleBracket]:
    equation, layout = static

    def brackets(theta: Float[Array, " p"]) -> DoubleBracket:
        return double_brackets(equation, layout.unpack(theta, point.fixed), intervals)

    return value_and_jacobian(brackets, point.theta)


_Roots = tuple[Float[Array, "*p"], Float[Array, "*p rows m"], Float[Array, "*p rows m m"]]
"""The fields of `one_step.Increments` before the brackets, or their derivatives in θ."""


def _roots_and_slopes(
    static: tuple[Integrator, Layout], point: Point, problems: ShootingProblems
) -> tuple[_Roots, _Roots]:
    integrator, layout = static

    def roots(theta: Float[Array, " p"]) -> _Roots:
        params = layout.unpack(theta, point.fixed)
        return params["hurst"], *one_step.solve_increments(integrator, params, problems)

    return value_and_jacobian(roots, point.theta)


def _one_step_evaluation(
    _: None,
    series: Series,
    problems: ShootingProblems,
    factor: SlopedFactor,
    roots: tuple[_Roots, _Roots],
    brackets: tuple[DoubleBracket, DoubleBracket],
    full_mean: Float[Array, ""],
) -> Evaluation:
    increments, tangents = (
        one_step.Increments(hurst, z, jacobians, bracket)
        for (hurst, z, jacobians), bracket in zip(roots, brackets, strict=True)
    )
    return one_step.score_and_information(
        series, problems.intervals, factor, increments, tangents, full_mean
    )._replace(latent=full_mean)


def _gathered(
    _: None,
    params: Params,
    brackets: DoubleBracket,
    intervals: Interval,
    weighed: importance.Weighed,
    backward: tuple[Params, Float[Array, "rows m m"]],
) -> tuple[BlockEstimate, DoubleBracket]:
    """Carry the gradient back through the noise's mean, and add up the derivatives in H."""
    of_params, of_mean_jacobian = backward

    def means(hurst: Float[Array, ""], brackets: DoubleBracket) -> NoiseMean:
        return noise_means(weighed.of_mean.shape[1], hurst, brackets, intervals)

    through_means = jax.vjp(means, params["hurst"], brackets)[1]
    of_hurst, of_brackets = through_means(NoiseMean(weighed.of_mean, of_mean_jacobian))
    of_hurst = jnp.nan_to_num(of_hurst) + weighed.of_hurst + of_params["hurst"]
    gradient = of_params | {"hurst": of_hurst}
    return BlockEstimate(weighed.loglik, weighed.by_row, gradient, weighed.degenerate), of_brackets


def _bridge_evaluation(
    layout: Layout,
    point: Point,
    blocks: tuple[BlockEstimate, DoubleBracket],
    bracket_slopes: DoubleBracket,
    latent: BridgeState,
) -> Evaluation:
    """The mean over the blocks, with its gradient carried back to θ."""
    axes = tuple(range(blocks[0].loglik.ndim))
    mean, of_brackets = jax.tree.map(lambda leaf: leaf.mean(axes), blocks)
    _, to_theta = jax.vjp(partial(layout.unpack, fixed=point.fixed), point.theta)
    through_brackets = sum(
        jnp.sum((slopes * cotangent[None]).reshape(len(slopes), -1), axis=1)
        for slopes, cotangent in zip(bracket_slopes, of_brackets, strict=True)
    )
    gradient = to_theta(mean.gradient)[0] + jnp.nan_to_num(through_brackets)
    found = Evaluation(mean.loglik, gradient, latent.information, latent, mean.degenerate)
    return padded(found, len(gradient))
