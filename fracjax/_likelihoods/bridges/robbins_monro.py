"""Maximising the likelihood by bridges on one grid, by stochastic approximation.

1. Fisher scoring on one fixed set of draws comes near the maximum.
2. Differences of the score g, on common draws, give the observed information J there.
3. The Robbins-Monro iteration θ ← θ + aₙ J⁻¹ g(θ) takes fresh draws at each step, and its iterates
   are averaged (Polyak-Ruppert). With V the covariance of their mean score, the estimate has the
   Monte Carlo covariance J⁻¹ V J⁻¹.
4. J is measured again at the estimate, for the statistical covariance J⁻¹.

`maximise` does this on the host, and stops each data set when it is precise enough.
`maximise_traced` is steps 3 and 4 for a fixed number of iterations, as one pure function.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int, PRNGKeyArray

from fracjax._core.compile import program
from fracjax._core.faults import Phrase
from fracjax._core.matrices import inverse, product
from fracjax._core.workload import Workload
from fracjax._fitting import search
from fracjax._fitting.diagnosis import assess
from fracjax._fitting.objective import Draws, Evaluation, Objective, Point, directly
from fracjax._fitting.outcome import Outcome
from fracjax._fitting.problem import Problem, take
from fracjax._fitting.run import Thetas
from fracjax._fitting.solutions import Solution, by_group
from fracjax._fitting.status import CONVERGED, NOT_FINITE, RUNNING, STALLED, stop_fault
from fracjax._fitting.stochastic import Average, approximate
from fracjax._fitting.task import Task
from fracjax._likelihoods.bridges import mode
from fracjax._likelihoods.bridges.stages import BridgeObjective, BridgeState, Sampler
from fracjax._likelihoods.bridges.windows import degeneracy, is_degenerate
from fracjax._likelihoods.monte_carlo import TOLERATED, monte_carlo_faults

N_PATHS = 16
"""Bridges in one iteration, by default. More iterations lower the error as well as more draws."""

ITERATIONS = 120
"""The limit on one grid. A fit that needs more has weights too uneven to be trusted."""

FAILING_ITERATIONS = 10
"""The limit if step 1 ends on a boundary or with degenerate weights, which more iterations cannot
mend. These few give the failed estimate its Monte Carlo error."""

TRACED_ITERATIONS = 24
"""The fixed number under a trace: twice what a fit usually needs."""

SPACING = 0.03
"""The step of the score's differences, in standard errors. A shorter one would need the mode more
precisely, and a longer one would feel the third derivative."""

STEADY = 0.15
"""The Monte Carlo error of one iteration, in standard errors, at which one measurement of J gives
the standard errors to a few percent. A noisier score has J measured more often."""

MOST_MEASUREMENTS = 6
"""Each costs one evaluation for every parameter."""

LONG_SERIES = 4000
"""The observations from which J hardly changes within half a standard error, so that its first
measurement also serves for the standard errors."""

LEAST_CURVATURE = 0.3
"""For the steps, J is raised to this share of Fisher's information in every direction. With less,
Newton's steps along a nearly flat, curved ridge would leave it."""

UNREACHABLE = (
    "The bridges cannot reach every observation: the solution overflows or leaves the model's "
    "domain within an interval. Check for outliers and long gaps."
)

Matrix = Float[np.ndarray, "p p"]
Matrices = Float[np.ndarray, "sets p p"]


def maximise(
    problem: Problem, sampler: Sampler, theta: Thetas, one_step: Objective
) -> list[Solution]:
    """Each data set's estimate, from `theta`. Fisher's information is that of `one_step`."""
    sets, rows, dim = problem.series.values.shape
    sampler.check_size(rows)
    objective = BridgeObjective(sampler)
    fisher = search.evaluate(problem, one_step, theta).information
    state = BridgeState(
        mode=np.zeros((sets, rows, sampler.substeps, dim), fisher.dtype),  # type: ignore[arg-type]
        information=fisher,
        tolerance=np.full(sets, mode.TOLERANCE, fisher.dtype),  # type: ignore[arg-type]
    )
    search.compile_ahead(problem, objective, theta, state)
    near = search.maximise(
        problem, objective, theta, state, iterations=12, tolerance=0.05, stage="bridges"
    )

    def limit(number: int) -> int:
        """The iterations that a data set is worth."""
        if near.status[number] == NOT_FINITE:
            return 0
        on_boundary = is_on_bound(problem, near.point[number])
        degenerate = is_degenerate(near.at.health[number], problem.observations.count[number])
        return FAILING_ITERATIONS if on_boundary or degenerate else ITERATIONS

    def finish(iterations: int, chosen: list[int]) -> list[Solution]:
        if not iterations:
            return [Solution.failed(theta[number], UNREACHABLE) for number in chosen]
        part, state = problem.take(chosen), take(near.at.latent, chosen)
        solutions = _average(part, objective, near.point[chosen], state, one_step, iterations)
        for number, solution in zip(chosen, solutions, strict=True):
            solution.history = np.concatenate([near.history[number], solution.history])
            solution.settings = {**sampler.settings, "iterations": len(solution.history)}
        return solutions

    return by_group([limit(number) for number in range(sets)], finish)


def is_on_bound(problem: Problem, theta: Float[np.ndarray, " p"]) -> bool:
    """Whether some coordinate has reached a bound of the search."""
    return bool((abs(theta - problem.box) < 1e-6).any())


def maximise_traced(task: Task, sampler: Sampler, start: Outcome) -> Outcome:
    """The estimate of one data set from its one-step `start`, whose covariance scales the steps."""
    (rows, dim), objective = task.series.values.shape, BridgeObjective(sampler)
    sampler.check_size(rows)
    information = inverse(jnp.asarray(start.cov))
    state = BridgeState(
        jnp.zeros((rows, sampler.substeps, dim)), information, jnp.asarray(mode.TOLERANCE, float)
    )
    average = task.approximate(objective, jnp.asarray(start.theta), state, TRACED_ITERATIONS)

    count = jnp.sum(~task.series.grid.first)
    state = average.at.latent._replace(tolerance=_tolerance_for_differences(count))
    draws = Draws(jax.random.key_data(task.key), jnp.array(True), jnp.zeros((), jnp.int32))

    def evaluate(step: Float[Array, " p"]) -> Evaluation:
        point = Point(average.theta + SPACING * step, task.fixed, draws)
        return objective.evaluate(directly, task.layout, point, task.series, state)._replace(
            latent=None
        )

    # The columns of `axes` are one standard error long, and axesᵀ information axes = I.
    axes = jnp.linalg.cholesky(jnp.asarray(start.cov))
    found = jax.lax.map(evaluate, jnp.pad(axes.T, [(1, 0), (0, 0)]))
    along_axes = product((found.gradient[:1] - found.gradient[1:]) / SPACING, axes)
    back = product(information, axes)
    observed = product(product(back, (along_axes + along_axes.T) / 2), back.T)
    outcome = task.outcome(
        average.theta,
        information,
        loglik=found.value[0],
        status=average.status,
        iterations=average.iterations,
        observed=observed,
    )
    degenerate = is_degenerate(jnp.asarray(found.health)[0], task.series.observed.sum())
    return outcome.unless(~(average.error <= TOLERATED) | degenerate)


def _average(
    problem: Problem,
    objective: BridgeObjective,
    theta: Thetas,
    state: BridgeState,
    one_step: Objective,
    iterations: int,
) -> list[Solution]:
    """Steps 2 to 4, from points near the maxima."""
    state = _with_fisher(problem, one_step, theta, state)
    fisher, first = np.asarray(state.information), _observed(problem, objective, theta, state, 0)
    scaling = np.array([_floored(*pair) for pair in zip(first, fisher, strict=True)])
    state = state._replace(information=scaling.astype(fisher.dtype))  # type: ignore[arg-type]
    average = approximate(
        problem, objective, theta, state, burn=1, least=8, iterations=iterations, stage="bridges"
    )
    state = _with_fisher(problem, one_step, average.theta, average.at.latent)

    averaged = [0 if window is None else len(window.value) for window in average.window]
    variances = np.nan_to_num(average.error, posinf=0.0) ** 2 * averaged
    most = MOST_MEASUREMENTS if iterations == ITERATIONS else 1
    repeats = np.clip(np.ceil(variances / STEADY**2), 1, most).astype(int)
    move = average.theta - theta
    stayed = np.einsum("ri,rij,rj->r", move, scaling, move) < 0.5**2
    reusable = (problem.observations.count >= LONG_SERIES) & np.isfinite(first).all(axis=(1, 2))
    repeats[stayed & reusable & (repeats == 1)] = 0
    observed = np.where(repeats[:, None, None] == 0, first, 0.0)
    for number in range(1, repeats.max() + 1):
        sets = np.flatnonzero(repeats >= number)
        measured = _observed(
            problem.take(sets), objective, average.theta[sets], take(state, sets), number
        )
        observed[sets] += measured / repeats[sets, None, None]
    fisher = np.asarray(state.information)
    return [
        _solution(problem, average, number, fisher[number], observed[number])
        for number in range(len(theta))
    ]


def _floored(observed: Matrix, fisher: Matrix) -> Matrix:
    """The observed information, raised to `LEAST_CURVATURE` times Fisher's in every direction."""
    try:
        ratios, axes = scipy.linalg.eigh(observed, fisher)
    except ValueError:  # One is not finite, or Fisher's is singular.
        return fisher
    back = fisher @ axes
    return (back * np.maximum(ratios, LEAST_CURVATURE)) @ back.T


def _with_fisher(
    problem: Problem, one_step: Objective, theta: Thetas, state: BridgeState
) -> BridgeState:
    """The state with the one-step form's information at `theta`, where it has one."""
    at = search.evaluate(problem, one_step, theta)
    finite = np.isfinite(at.value)[:, None, None]
    return state._replace(information=np.where(finite, at.information, state.information))  # type: ignore[arg-type]


def _observed(
    problem: Problem, objective: BridgeObjective, theta: Thetas, state: BridgeState, number: int
) -> Matrices:
    """The measurement of J with this `number`, which chooses its draws and its direction."""
    key = program(_fold_in, workload=Workload.TINY)(problem.key, np.int32(2**31 - 1 - number))
    tolerance = _tolerance_for_differences(np.sum(~problem.series.grid.first, axis=1))
    state = state._replace(tolerance=tolerance.astype(state.tolerance.dtype))
    at = search.evaluate(problem, objective, theta, state, key=key)
    size = SPACING * (-1) ** number
    return search.curvature(problem, objective, theta, at, at.latent, size=size, key=key)


def _tolerance_for_differences(intervals: Int[Array, "*sets"]) -> Float[Array, "*sets"]:
    """A mode that lagged behind the parameters would make the differences far noisier."""
    return (SPACING / 30) ** 2 / intervals


def _fold_in(key: PRNGKeyArray, number: Int[Array, ""]) -> PRNGKeyArray:
    return jax.random.fold_in(key, number)


def _solution(
    problem: Problem, average: Average, number: int, fisher: Matrix, observed: Matrix
) -> Solution:
    """One data set's result, with its errors and faults."""
    theta, window, status = average.theta[number], average.window[number], average.status[number]
    history = average.history[number]
    if window is None or not len(window.value):
        failed = Solution.failed(theta, stop_fault(STALLED, 0)[0])
        failed.history = history
        return failed
    cov, faults = assess(problem, theta, fisher, observed)
    known = np.where(np.isfinite(cov), cov, 0.0)
    # Each value is carried from its iterate to the maximum.
    values = window.value + np.sum(window.gradient * (theta - window.theta), axis=1) / 2
    scatter = np.std(values, ddof=1) if len(values) > 1 else np.inf
    solution = Solution(
        theta,
        cov,
        mc_cov=known @ average.noise[number] @ known,
        loglik=float(np.mean(values)),
        loglik_stderr=float(scatter / np.sqrt(len(values))),
        faults=faults,
        history=history,
    )
    if status == CONVERGED or (status == RUNNING and average.settled[number]):
        remedy = Phrase("n_paths or iterations", "n_paths or iterations (in Python)")
        solution.faults += monte_carlo_faults(solution, remedy)
    else:
        solution.faults += stop_fault(status, len(history))
    why, is_fault = degeneracy(float(np.mean(window.health)), problem.observations.count[number])
    if why:
        (solution.faults if is_fault else solution.notes).append(why)
    return solution
