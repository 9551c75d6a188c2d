"""Evaluating, maximising and differencing an objective, for every data set of a problem.

These are the single stages, for profiles and for the methods that simulate. `maximum` has the whole
maximisation.
"""

from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray, PyTree

from fracjax._core.ahead import has_spare_core
from fracjax._core.arrays import real_type
from fracjax._data.observations import resized
from fracjax._fitting.blocks import runs_on_device
from fracjax._fitting.controls import default_spacing, default_tolerance
from fracjax._fitting.objective import Draws, Evaluation, Objective, Point
from fracjax._fitting.problem import Problem, take
from fracjax._fitting.run import FEWEST_SLOTS, Run, Thetas, resident, starting_latent, unpadded
from fracjax._fitting.scoring import summit


@dataclass(frozen=True)
class Maximum:
    """Where the searches ended. Every field has the data sets first."""

    theta: Thetas
    """The maximum: `point`, moved by a last Newton step if the search converged."""
    value: Float[np.ndarray, " sets"]
    point: Thetas
    at: PyTree
    """The `Evaluation` at `point`, as NumPy."""
    status: Int[np.ndarray, " sets"]
    history: list[Float[np.ndarray, "iterations p+1"]]
    """θ at each iteration, with the objective in the last column."""


def evaluate(
    problem: Problem,
    objective: Objective,
    theta: Thetas,
    latent: PyTree = None,
    key: PRNGKeyArray | None = None,
    sets: Int[np.ndarray, " points"] | None = None,
) -> PyTree:
    """The `Evaluation` at each θ, as NumPy. Where it fails the value is -inf, and the rest zero.

    There is a θ for each data set, or for each of `sets`. A `key` replaces the problem's.
    """
    sets, size = np.arange(len(problem)) if sets is None else sets, theta.shape[1]
    theta = resized(theta, max(size, FEWEST_SLOTS), 1, 0.0).astype(real_type())
    words = np.asarray(jax.random.key_data(problem.key if key is None else key))
    latent, parts = starting_latent(problem, objective, latent), []
    for places, live in problem.blocks(np.arange(len(sets))):
        same = np.tile(words, (len(live), 1)), np.ones_like(live), np.zeros(len(live), np.int32)
        block: PyTree = take((problem.series, problem.fixed, latent), sets[places])
        series, fixed, carried = block
        point, call = Point(theta[places], fixed, Draws._make(same)), partial(problem.call, live)
        found = objective.evaluate(call, problem.layout, point, resident(problem, series), carried)
        parts.append(jax.tree.map(np.asarray, found))
    joined = jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(sets)], *parts)
    at: PyTree = unpadded(joined, size)
    with np.errstate(all="ignore"):
        failed = ~np.isfinite(at.value + at.gradient.sum(axis=1) + at.information.sum(axis=(1, 2)))
    at.value[failed] = -np.inf
    at.gradient[failed] = at.information[failed] = at.health[failed] = 0
    for new, old in zip(*map(jax.tree.leaves, (at.latent, latent)), strict=True):
        new[failed] = old[sets[failed]]
    return at


def maximise(
    problem: Problem,
    objective: Objective,
    theta: Thetas,
    latent: PyTree = None,
    *,
    iterations: int = 200,
    tolerance: float | None = None,
    stage: str = "",
    **controls: PyTree,
) -> Maximum:
    """Climb to the nearest maximum with common random numbers, until gᵀ I⁻¹ g < `tolerance`.

    That is the squared distance from the maximum in standard errors. `controls` are as for `Run`.
    """
    tolerance = tolerance or default_tolerance()
    run = Run(
        problem, objective, theta, latent, iterations=iterations, tolerance=tolerance, **controls
    )
    run.finish(stage)
    search = run.state
    top = summit(search, problem.layout.reach())
    return Maximum(
        theta=np.asarray(top.theta),
        value=np.asarray(top.value),
        point=np.asarray(search.theta, np.float64),
        at=search.at,
        status=np.asarray(top.status),
        history=run.histories().each(),
    )


def curvature(
    problem: Problem,
    objective: Objective,
    theta: Thetas,
    at: Evaluation,
    latent: PyTree = None,
    size: float | None = None,
    key: PRNGKeyArray | None = None,
) -> Float[np.ndarray, "sets p p"]:
    """Minus the Hessian, by the driver's differences of `size` standard errors. NaN if they fail.

    `at` is the evaluation at `theta` with the same `latent` and key.
    """
    latent = starting_latent(problem, objective, latent)
    # With no bounds and an infinite tolerance, the search converges where it starts.
    anywhere, spacing = np.full_like(problem.box, np.inf) * [[-1], [1]], size or default_spacing()
    run = Run(
        problem, objective, theta, latent, key=key, box=anywhere, tolerance=np.inf, spacing=spacing
    )
    run.advance(run.running, 1, known=at._replace(latent=latent))
    run.finish()
    state = run.whole_state
    observed = np.asarray(state.observed + state.observed.mT, np.float64) / 2
    observed[state.differences < problem.layout.size] = np.nan
    return observed


def compile_ahead(
    problem: Problem,
    objective: Objective,
    theta: Thetas,
    latent: PyTree = None,
) -> None:
    """Begin to compile the programs of a search side by side, if there is a core to spare."""
    if has_spare_core() and not runs_on_device(problem):
        Run(problem.take([0]), objective, theta[:1], take(latent, [0])).compile_ahead()
