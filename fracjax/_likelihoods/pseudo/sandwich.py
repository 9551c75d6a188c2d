"""The statistical error of a pseudo-likelihood estimate, from data simulated at the estimate.

Each term is the log-density of its own observation, so the mean of the summed squared scores is
minus the expected Hessian: the bread. The terms are dependent, so the variance of their sum, the
middle, differs from it.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from fracjax._core.faults import Fault, Option, has_code
from fracjax._core.runtime import wrap_key
from fracjax._data.series import Series
from fracjax._fitting.diagnosis import Matrix, assess
from fracjax._fitting.problem import Problem
from fracjax._fitting.run import Thetas, epsilon
from fracjax._likelihoods.pseudo.averages import DensityEstimates
from fracjax._likelihoods.pseudo.densities import simulate_densities
from fracjax._likelihoods.pseudo.faults import MOST_OVERFLOW, advice
from fracjax._likelihoods.pseudo.plan import PseudoPlan
from fracjax._model.equation import Equation, Params
from fracjax._model.layout import Layout
from fracjax._sde.integrate import draw_paths

COLLINEAR = 0.05
"""The eigenvalue of the bread, at unit diagonal, below which parameters may be confounded."""

WIDEST = 0.5
"""The standard error of a log or logit, along such a direction, above which they are."""

LIGHT = 2**14
"""The `work` up to which a fit's time goes into compiling."""

WIDTH = 16
"""Paths in a block. The paths' noise is measured and taken out, so few are enough."""

USEFUL = 4.0
"""The effective number of paths wanted at the hardest observation, from `WIDTH` blocks at most."""

FEWEST_INDEPENDENT = 4.0
"""Terms that are worth fewer independent ones than this give errors that are often too small."""


class Moments(NamedTuple):
    """Means over the simulated data sets, with their own Monte Carlo noise taken out."""

    bread: Float[Array, "*rows p p"]
    middle: Float[Array, "*rows p p"]
    scatter: Float[Array, "*rows p p"]
    """The noise that was taken out of the bread."""
    usable: Float[Array, "*rows"]
    """The number of data sets that stayed finite."""
    drawn: Float[Array, "*rows"]


class Sandwich(NamedTuple):
    """One row's errors."""

    cov: Matrix
    inverse: Matrix
    """Of the bread, and 0 where `cov` is infinite."""
    faults: list[str]
    sets: int = 0
    """The number of simulated data sets behind them."""
    dependence: float = 1.0
    """The largest factor by which the terms' dependence multiplies a variance."""


@dataclass(frozen=True)
class _Static:
    equation: Equation
    layout: Layout
    plan: PseudoPlan


def work(problem: Problem, plan: PseudoPlan) -> int:
    """The cost of one path through every window of one row, in steps of a linear model."""
    return problem.series.values[0].size * plan.window_steps * plan.step_cost


def simulate_moments(
    problem: Problem, plan: PseudoPlan, theta: Thetas, useful: Float[np.ndarray, " rows"]
) -> Any:
    """The `Moments` of each row at its θ, as NumPy.

    `useful` is the effective share of the paths at each row's hardest observation.
    """
    # "malliavin" and "conditional" share their objective, and so its sandwich.
    method = "conditional" if plan.method == "malliavin" else plan.method
    plan = replace(plan, method=method, block_size=WIDTH)
    blocks = np.ceil(USEFUL / WIDTH / np.fmax(useful, USEFUL / WIDTH**2))
    key = np.asarray(jax.random.key_data(jax.random.fold_in(problem.key, 2**30)))
    short = plan.linear and problem.series.values.shape[1] <= 2048
    sets = 512 if short or work(problem, plan) <= LIGHT else 128
    keys, counts = np.tile(key, (len(problem), 1)), np.full(len(problem), sets)
    static = _Static(problem.equation, problem.layout, plan)
    return problem.map(_moments, static, keys, theta, blocks.astype(np.int32), counts)


def sandwich(problem: Problem, theta: Float[np.ndarray, " p"], moments: Any) -> Sandwich:
    """The covariance of one row's θ, and the faults that its moments show."""
    bread, middle, scatter = (np.asarray(matrix, dtype=np.float64) for matrix in moments[:3])
    if not (moments.usable >= 0.8 * moments.drawn and np.isfinite(bread + middle).all()):
        why = advice(
            "overflow",
            "Data simulated from the fitted model overflow or leave its domain, so there are no "
            "standard errors. Check the model, or raise {substeps}.",
        )
        return Sandwich(np.diag(np.full(len(theta), np.inf)), np.zeros_like(bread), [why])
    logarithmic = problem.layout.logarithmic
    flatness = _flatness(bread, middle, scatter, logarithmic)
    inverse, faults = assess(problem, theta, bread, flatness=flatness)
    unknown = np.isinf(np.diag(inverse))
    inverse = np.where(np.isinf(inverse), 0.0, inverse)
    cov = inverse @ middle @ inverse
    # Where the paths' noise swamps the middle, it cannot be taken out.
    if (np.diag(cov)[~unknown] <= 0).any():
        cov = inverse @ (middle + scatter) @ inverse
    unknown |= ~(np.diag(cov) > 0)
    if unknown.any() and not faults:
        faults = [
            advice("few_paths", "The paths are too few to give standard errors. Raise {n_paths}.")
        ]
    if has_code(faults, "unidentified"):
        faults.append(
            Fault(
                "try_full",
                "The joint likelihood, {full}, may identify what marginal laws do not.",
                full=Option("method", "full"),
            )
        )
    cov[unknown, unknown] = np.inf
    dependence = float(np.linalg.eigvals(inverse @ middle).real.max())
    return Sandwich(cov, inverse, faults, int(moments.usable), dependence)


def remarks(problem: Problem, row: int, errors: Sandwich) -> list[str]:
    """What the summary says about one row's standard errors."""
    if errors.faults:
        return []
    notes = [f"The standard errors are a sandwich over {errors.sets} simulated data sets."]
    terms = np.sum(~problem.observations[row].first)
    worth = terms / max(errors.dependence, 1.0)
    if worth < FEWEST_INDEPENDENT:
        notes.append(
            Fault(
                "few_terms",
                f"The {terms} terms of this objective are worth about {worth:.1f} independent "
                "ones, so the estimate is rough and its errors are often too small. Prefer {full}.",
                full=Option("method", "full"),
            )
        )
    return notes


def _flatness(bread: Matrix, middle: Matrix, scatter: Matrix, logarithmic: np.ndarray) -> float:
    """The largest eigenvalue, at unit diagonal, whose direction the objective cannot pin down."""
    live, flatness = np.diag(bread) > 0, max(1e-9, 1e3 * epsilon())
    scale = np.diag(bread)[live].astype(np.float64) ** -0.5
    values, vectors = np.linalg.eigh(scale[:, None] * bread[np.ix_(live, live)] * scale)
    for value, vector in zip(values, vectors.T * scale, strict=True):
        noise, spread = (vector @ part[np.ix_(live, live)] @ vector for part in (scatter, middle))
        width = np.sqrt(max(spread, 0.0)) * abs(vector[logarithmic[live]]).max(initial=0)
        if value < COLLINEAR and (value < noise / 2 or width > WIDEST * value):
            flatness = max(flatness, 1.001 * value)
    return flatness


def _moments(
    static: _Static,
    series: Series,
    fixed: Params,
    words: UInt32[Array, " words"],
    theta: Float[Array, " p"],
    blocks: Int[Array, ""],
    count: Int[Array, ""],
) -> Moments:
    equation, plan, key = static.equation, static.plan, wrap_key(words)
    unpack = partial(static.layout.unpack, fixed=fixed)
    size = series.values.size * plan.block_size * (1 if plan.linear else plan.window_steps)
    group = 1 << min(max((2**18 // size).bit_length() - 1, 0), 6)

    def products(found: DensityEstimates, values: Float[Array, "rows m"]) -> Moments:
        total = jnp.sum(found.scores, axis=0)
        bread = found.scores.T @ found.scores - found.own_covariance
        middle = jnp.outer(total, total) - found.covariance
        good = jnp.isfinite(values).all() & jnp.isfinite(bread + middle).all()
        good &= jnp.max(found.overflow) <= MOST_OVERFLOW
        one = jnp.ones((), theta.dtype)
        kept = Moments(bread, middle, found.own_covariance, one, one)
        return jax.tree.map(lambda part: jnp.where(good, part, 0.0), kept)._replace(drawn=one)

    def extend(index: Array, sums: Moments) -> Moments:
        data_key, path_key = jax.random.split(jax.random.fold_in(key, index))
        given = equation, plan.scheme, unpack(theta), series, plan.substeps, group

        def one(values: Float[Array, "rows m"]) -> Moments:
            found = simulate_densities(
                path_key, equation, plan, blocks, theta, unpack, series, values=values
            )
            return products(found, values)

        new = jax.vmap(one, in_axes=2)(draw_paths(data_key, *given))
        return jax.tree.map(lambda total, part: total + jnp.sum(part, axis=0), sums, new)

    zeros, zero = jnp.zeros((len(theta), len(theta))), jnp.zeros(())
    sums = jax.lax.fori_loop(0, count // group, extend, Moments(zeros, zeros, zeros, zero, zero))
    bread, middle, scatter = (part / sums.usable for part in sums[:3])
    return sums._replace(bread=bread, middle=middle, scatter=scatter)
