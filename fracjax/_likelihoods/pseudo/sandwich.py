"""The covariance of a pseudo-likelihood estimate: Godambe's sandwich, by a parametric bootstrap.

With sᵢ the score of observation i, and expectations over data simulated at the estimate,

    bread  A = E Σᵢ sᵢ sᵢᵀ,        meat  B = E (Σᵢ sᵢ)(Σᵢ sᵢ)ᵀ,        Cov θ = A⁻¹ B A⁻¹.

Each term is the log-density of its own observation, so A is minus the expected Hessian. The terms
are dependent, so B differs from it. The scores are themselves simulated, and their Monte Carlo
covariance is taken out of both. All but the sentences at the end can be traced.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from fracjax._core.arrays import AnyArray, epsilon, namespace
from fracjax._core.faults import Fault, Option
from fracjax._core.runtime import wrap_key
from fracjax._data.series import Series
from fracjax._fitting.diagnosis import Diagnosis, diagnose, sentences
from fracjax._likelihoods.monte_carlo import TOLERATED
from fracjax._likelihoods.pseudo.densities import simulate_densities
from fracjax._likelihoods.pseudo.faults import MOST_OVERFLOW, advice
from fracjax._likelihoods.pseudo.plan import PseudoPlan
from fracjax._model.equation import Equation, Params
from fracjax._model.layout import Layout
from fracjax._sde.integrate import draw_paths

Matrix = Float[AnyArray, "p p"]

COLLINEAR = 0.05
"""The eigenvalue of the bread, at unit diagonal, below which parameters may be confounded."""

WIDEST = 0.5
"""The standard error of a log or logit, along such a direction, above which they are."""

BLOCK_SIZE = 16
"""Paths in a block. Their noise is measured and taken out, so few are enough."""

EFFECTIVE_PATHS = 4.0
"""Wanted at the hardest observation, from at most 16 blocks. Fewer bias the scores."""

FEW_SETS, MANY_SETS = 128, 512
"""Simulated data sets. They leave a standard error uncertain by about 10% and 5%."""

CHEAP = 2**14
"""The `PseudoPlan.cost` up to which a fit's time goes into compiling."""

FEWEST_INDEPENDENT = 4.0
"""Terms that are worth fewer independent ones than this give errors that are often too small."""


class Bootstrap(NamedTuple):
    """How the data sets are simulated and scored. Static under `jit`."""

    equation: Equation
    layout: Layout
    plan: PseudoPlan

    @classmethod
    def of(cls, equation: Equation, layout: Layout, plan: PseudoPlan) -> "Bootstrap":
        """The bootstrap of a fit with this plan.

        "malliavin" has the objective of "conditional", which gives its sandwich with less noise.
        """
        method = "conditional" if plan.method == "malliavin" else plan.method
        return cls(equation, layout, replace(plan, method=method, block_size=BLOCK_SIZE))

    def sets(self, rows: int) -> int:
        """How many data sets of so many rows to simulate."""
        cheap = self.plan.cost(rows * self.equation.dim) <= CHEAP
        return MANY_SETS if cheap or (self.plan.linear and rows <= 2048) else FEW_SETS

    @staticmethod
    def blocks(effective_share: Float[AnyArray, "*sets"]) -> Int[AnyArray, "*sets"]:
        """The blocks needed if this share of the paths is effective at the hardest observation."""
        xp = namespace(effective_share)
        per_block = BLOCK_SIZE * xp.fmax(effective_share, EFFECTIVE_PATHS / BLOCK_SIZE**2)
        return xp.ceil(EFFECTIVE_PATHS / per_block).astype(np.int32)

    @staticmethod
    def key_data(key: PRNGKeyArray) -> UInt32[Array, " 2"]:
        """The words of a key that no iteration of the fit uses."""
        return jax.random.key_data(jax.random.fold_in(key, 2**30))


class Moments(NamedTuple):
    """Means over the simulated data sets, with the scores' Monte Carlo covariance taken out."""

    bread: Matrix
    meat: Matrix
    noise: Matrix
    """What was taken out of the bread."""
    finite: Float[AnyArray, ""]
    """The number of data sets that stayed finite."""
    drawn: Float[AnyArray, ""]

    @property
    def usable(self) -> Bool[AnyArray, ""]:
        """Whether few enough data sets overflowed for the rest to stand for the model."""
        xp = namespace(self.bread)
        return (self.finite >= 0.8 * self.drawn) & xp.isfinite(self.bread + self.meat).all()


class Sandwich(NamedTuple):
    """The errors of one estimate."""

    cov: Matrix
    """With an infinite diagonal entry where nothing is known."""
    inverse_bread: Matrix
    diagnosis: Diagnosis
    moments: Moments

    @property
    def is_sound(self) -> Bool[AnyArray, ""]:
        """Whether the estimate is a regular maximum, with an error for every coordinate."""
        xp = namespace(self.cov)
        return self.moments.usable & self.diagnosis.regular & xp.isfinite(self.cov).all()


def simulate_moments(
    bootstrap: Bootstrap,
    series: Series,
    fixed: Params,
    key_data: UInt32[Array, " 2"],
    theta: Float[Array, " p"],
    blocks: Int[Array, ""],
    sets: Int[Array, ""] | int,
) -> Moments:
    """The moments of the scores over so many data sets, simulated at the times of `series`."""
    equation, layout, plan = bootstrap
    key, unpack = wrap_key(key_data), partial(layout.unpack, fixed=fixed)
    numbers = series.values.size * plan.block_size * (1 if plan.linear else plan.window_steps)
    # Data sets that are scored together share their simulated histories.
    together = 1 << min(max((2**18 // numbers).bit_length() - 1, 0), 6)

    def of_one_set(key: PRNGKeyArray, values: Float[Array, "rows m"]) -> Moments:
        found = simulate_densities(
            key, equation, plan, blocks, theta, unpack, series, values=values
        )
        total = jnp.sum(found.scores, axis=0)
        bread = found.scores.T @ found.scores - found.own_covariance
        meat = jnp.outer(total, total) - found.covariance
        finite = jnp.isfinite(values).all() & jnp.isfinite(bread + meat).all()
        finite &= jnp.max(found.overflow) <= MOST_OVERFLOW
        one = jnp.ones((), theta.dtype)
        moments = Moments(bread, meat, found.own_covariance, finite=one, drawn=one)
        return jax.tree.map(lambda part: jnp.where(finite, part, 0.0), moments)._replace(drawn=one)

    def add_sets(number: Array, sums: Moments) -> Moments:
        data_key, path_key = jax.random.split(jax.random.fold_in(key, number))
        data = draw_paths(
            data_key, equation, plan.scheme, unpack(theta), series, plan.substeps, together
        )
        new = jax.vmap(partial(of_one_set, path_key), in_axes=2)(data)
        return jax.tree.map(lambda total, part: total + jnp.sum(part, axis=0), sums, new)

    zeros, zero = jnp.zeros((len(theta), len(theta))), jnp.zeros(())
    sums = jax.lax.fori_loop(
        0, sets // together, add_sets, Moments(zeros, zeros, zeros, zero, zero)
    )
    return sums._replace(
        bread=sums.bread / sums.finite, meat=sums.meat / sums.finite, noise=sums.noise / sums.finite
    )


def sandwich(
    layout: Layout, box: Float[np.ndarray, "2 p"], theta: Float[AnyArray, " p"], moments: Moments
) -> Sandwich:
    """The covariance of θ from its moments, in NumPy or under a trace."""
    xp = namespace(theta, moments)
    bread, meat, noise = (
        xp.where(moments.usable, matrix, 0.0).astype(float)
        for matrix in (moments.bread, moments.meat, moments.noise)
    )
    flatness = _flatness(bread, meat, noise, layout.logarithmic)
    inverse, diagnosis = diagnose(layout, box, theta, bread, flatness=flatness)
    unknown = xp.isinf(xp.diag(inverse))
    inverse = xp.where(xp.isinf(inverse), 0.0, inverse)
    cov = inverse @ meat @ inverse
    # Where the paths' noise swamps the meat, it cannot be taken out.
    swamped = ((xp.diag(cov) <= 0) & ~unknown).any()
    cov = xp.where(swamped, inverse @ (meat + noise) @ inverse, cov)
    unknown |= ~(xp.diag(cov) > 0)
    return Sandwich(xp.where(xp.diag(unknown), xp.inf, cov), inverse, diagnosis, moments)


def _flatness(
    bread: Matrix, meat: Matrix, noise: Matrix, logarithmic: Bool[np.ndarray, " p"]
) -> Float[AnyArray, ""]:
    """The largest eigenvalue, at unit diagonal, whose direction the objective cannot pin down."""
    xp = namespace(bread)
    live = xp.diag(bread) > 0
    scale = xp.where(live, xp.where(live, xp.diag(bread), 1.0) ** -0.5, 0.0)
    unit = xp.where(xp.eye(len(bread), dtype=bool), 1.0, xp.outer(scale, scale) * bread)
    values, vectors = xp.linalg.eigh(unit)
    axes = scale[:, None] * vectors
    noise_along, meat_along = (xp.sum(axes * (part @ axes), axis=0) for part in (noise, meat))
    largest_entry = xp.max(xp.where(logarithmic[:, None], abs(axes), 0.0), axis=0)
    too_wide = xp.sqrt(xp.maximum(meat_along, 0.0)) * largest_entry > WIDEST * values
    flat = (values < COLLINEAR) & ((values < noise_along / 2) | too_wide)
    return xp.maximum(xp.max(xp.where(flat, 1.001 * values, 0.0)), max(1e-9, 1e3 * epsilon()))


def sandwich_faults(layout: Layout, theta: Float[np.ndarray, " p"], errors: Sandwich) -> list[str]:
    """Why an estimate has no sound errors. Empty if it has."""
    if not errors.moments.usable:
        template = (
            "Data simulated from the fitted model overflow or leave its domain, so there are no "
            "standard errors. Check the model, or raise {substeps}."
        )
        return [advice("overflow", template)]
    faults = sentences(layout, theta, errors.diagnosis)
    if errors.diagnosis.flat.any():
        template = "The joint likelihood, {full}, may identify what marginal laws do not."
        faults.append(Fault("try_full", template, full=Option("method", "full")))
    if not (faults or errors.is_sound):
        template = "The paths are too few to give standard errors. Raise {n_paths}."
        faults.append(advice("few_paths", template))
    return faults


def sandwich_notes(errors: Sandwich, terms: int) -> list[str]:
    """What the summary says about the standard errors of an objective of so many terms."""
    if not errors.is_sound:
        return []
    sets = int(errors.moments.finite)
    notes = [f"The standard errors are a sandwich over {sets} simulated data sets."]
    # The largest factor by which the terms' dependence multiplies a variance.
    inflation = np.linalg.eigvals(errors.inverse_bread @ errors.moments.meat).real.max()
    worth = terms / max(inflation, 1.0)
    if worth < FEWEST_INDEPENDENT:
        template = (
            f"The {terms} terms of this objective are worth about {worth:.1f} independent "
            "ones, so the estimate is rough and its errors are often too small. Prefer {full}."
        )
        notes.append(Fault("few_terms", template, full=Option("method", "full")))
    return notes


class Residual(NamedTuple):
    """What is left of an average of iterates, judged by the bread, which is the true curvature."""

    move: Float[AnyArray, " p"]
    """The Newton step A⁻¹ ḡ that the mean gradient still asks for."""
    mc_cov: Matrix
    is_far: Bool[AnyArray, ""]
    """Whether that step is neither small beside the standard errors nor explained by noise."""


def residual(errors: Sandwich, gradient: Float[AnyArray, " p"], noise: Matrix) -> Residual:
    """The residual for a mean `gradient` whose Monte Carlo covariance is `noise`."""
    xp, inverse = namespace(errors.cov), errors.inverse_bread
    stderr, move = xp.sqrt(xp.diag(errors.cov)), inverse @ gradient
    mc_cov = xp.where(xp.diag(xp.isinf(stderr)), xp.inf, inverse @ noise @ inverse)
    allowed = xp.maximum(TOLERATED * stderr, 3 * xp.sqrt(xp.diag(mc_cov)))
    return Residual(move, mc_cov, (abs(move) > allowed).any())
