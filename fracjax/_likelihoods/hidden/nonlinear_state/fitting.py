"""From the Gaussian filter's maximum to the highest maximum of the sampled likelihood.

1. The grid is the coarsest on which twice as many substeps hardly move the filter's maximum.
2. The sampled likelihood is maximised on one fixed set of draws, and again from the other end of
   H's range: the filter's bias can hide a maximum altogether.
3. `monte_carlo.refine` repeats the search if it has left the point that its proposal was made for,
   or if the grid turns out too coarse at the estimate.
4. Fresh draws give a better gradient at the maximum. The objective is tilted to have that gradient
   and maximised again, which removes most of the Monte Carlo error. After a long move the step
   is taken again.
5. A second maximum that is nearly as high goes through steps 3 and 4, and the two are compared.
"""

import jax
import numpy as np
from jaxtyping import Float, Int

from fracjax._fitting import search
from fracjax._fitting.maximum import maximum_likelihood
from fracjax._fitting.objective import Evaluation, Objective
from fracjax._fitting.problem import Problem, take
from fracjax._fitting.rivals import are_apart, contest
from fracjax._fitting.run import Thetas, starting_latent
from fracjax._fitting.solutions import RIVAL_FALL, Solution, by_group
from fracjax._likelihoods.hidden.nonlinear_state.likelihood import whole_groups
from fracjax._likelihoods.hidden.nonlinear_state.objectives import (
    AdaptingObjective,
    FilterObjective,
    ImportanceObjective,
    TiltedObjective,
)
from fracjax._likelihoods.hidden.nonlinear_state.paths import DEFAULT_SUBSTEPS, check_size
from fracjax._likelihoods.hidden.nonlinear_state.windows import degeneracy
from fracjax._likelihoods.monte_carlo import (
    MOST_SUBSTEPS,
    NEGLIGIBLE,
    TOLERATED,
    UNSETTLED,
    UNTRUSTED,
    Attempt,
    Checked,
    largest_shift,
    monte_carlo_faults,
    refine,
    thetas_of,
    with_default_search,
)

NAME = "importance sampling"

N_PATHS = 32
"""Paths in one evaluation, by default. With fewer, the jackknife has too few groups."""

FEWEST_SUBSTEPS = 2

USUAL_EVALUATIONS = 32
"""The most sets of fresh draws that are averaged to make the Monte Carlo error negligible. They
lower it to a sixth."""

MOST_EVALUATIONS = 128
"""The most that are averaged for a fit whose Monte Carlo error would otherwise make it fail."""

CORRECTIONS = 3
"""How often step 4 may be taken. One that moves the estimate far is checked by another."""

LONGEST_CORRECTION = 1.0
"""The furthest that step 4 moves an estimate, in standard errors. Further along a flat ridge, the
tilt would outweigh the likelihood."""

CORRECTING_ITERATIONS = 30
"""The limit for the search that follows the averaging. It usually takes two or three."""

SPACING = 0.03
"""The step of the gradient's differences, in standard errors."""

LEEWAY = 3.0
"""How much of its lag in log-likelihood a second maximum may owe to the filter, or to draws that
were not made for it. Each one within this of being a rival costs a second fit."""

STALE = 2.0
"""The standard errors that a search may move before it is repeated with a new proposal."""


def filter_objective(problem: Problem) -> FilterObjective:
    """The objective of a fit's first stage."""
    return FilterObjective(problem.equation, max(problem.options.substeps or 0, DEFAULT_SUBSTEPS))


def from_filter(problem: Problem, starts: list[Solution]) -> list[Solution]:
    """Each data set's highest maximum, with any other as its rival."""
    given = problem.options.substeps
    first = np.full(len(starts), given or FEWEST_SUBSTEPS)
    substeps, biases = _choose_grids(problem, starts, first)
    if given is None:
        # Where the fit will most likely fail, a coarse grid shows it soonest.
        doomed = (biases > 2 * UNTRUSTED) | [bool(start.faults) for start in starts]
        substeps[doomed] = np.minimum(substeps[doomed], DEFAULT_SUBSTEPS)
    solutions = _finish(problem, substeps.tolist(), starts)
    winners = [
        _highest(problem.take([number]), top, start)
        for number, (top, start) in enumerate(zip(solutions, starts, strict=True))
    ]
    for winner in winners:
        if isinstance(winner.objective, ImportanceObjective):
            winner.objective = AdaptingObjective(winner.objective)
    return winners


def _highest(problem: Problem, top: Solution, start: Solution) -> Solution:
    """The winner among one data set's `top` and the rivals of it and of its `start`."""
    plain, is_hurst = with_default_search(problem), problem.layout.is_hurst
    visited = [top.theta]
    for rival in top.contenders(RIVAL_FALL + LEEWAY) + start.contenders(RIVAL_FALL + LEEWAY):
        is_new = all(are_apart(rival.theta, theta, is_hurst) for theta in visited)
        if top.loglik is None or not is_new or problem.deadline.passed():
            continue
        begun = Solution(rival.theta, rival.cov, objective=top.objective)
        [other] = _finish(plain, [top.settings["substeps"]], [begun])
        visited += [rival.theta, other.theta]
        if other.loglik is not None and other.settings["substeps"] > top.settings["substeps"]:
            # On one grid, the two can be compared and profiled alike.
            [top] = _finish(plain, [other.settings["substeps"]], [top])
        earlier = [each for each in top.rivals if are_apart(each.theta, rival.theta, is_hurst)]
        top = contest(problem, top, other)
        top.rivals += [each for each in earlier if are_apart(each.theta, top.theta, is_hurst)]
    return top


def _finish(problem: Problem, substeps: list[int], starts: list[Solution]) -> list[Solution]:
    """Steps 2 to 4, beginning on these grids."""
    attempts = [Attempt(own, start) for own, start in zip(substeps, starts, strict=True)]
    solutions = refine(problem, attempts, _fit_and_check)

    def average(objective: Objective | None, sets: list[int]) -> list[Solution]:
        own = [solutions[number] for number in sets]
        if isinstance(objective, ImportanceObjective):
            _average_until_settled(problem.take(sets), objective, own)
        return own

    return by_group(
        [None if each.loglik is None else each.objective for each in solutions], average
    )


def _fit_and_check(problem: Problem, substeps: int, starts: list[Solution]) -> list[Checked[int]]:
    solutions = _maximise(problem, substeps, starts)
    finer, biases = _choose_grids(problem, solutions, np.full(len(starts), substeps), TOLERATED)
    own_biases = biases if (finer == substeps).all() else _grid_biases(problem, solutions, substeps)

    def check(number: int) -> Checked[int]:
        solution, start = solutions[number], starts[number]
        if solution.loglik is None:
            return Checked(solution)
        if _is_stale(solution, start) and not problem.options.iterations:
            return Checked(solution, retry=Attempt(substeps, solution))
        retry = Attempt(int(finer[number]), solution) if finer[number] > substeps else None
        return Checked(solution, retry, float(own_biases[number]), float(biases[number]))

    return [check(number) for number in range(len(starts))]


def _maximise(problem: Problem, substeps: int, starts: list[Solution]) -> list[Solution]:
    """The maxima on fixed draws. Only a search from the filter's maximum looks for a second one."""
    size, n_paths = problem.layout.size, whole_groups(problem.options.n_paths or N_PATHS)
    check_size(problem.equation, problem.series.values.shape[1], substeps, n_paths * (size + 1))
    objective = ImportanceObjective(problem.equation, substeps, n_paths, size)
    settings = {"likelihood": NAME, "substeps": substeps, "n_paths": n_paths, "free": size}
    alone = isinstance(starts[0].objective, ImportanceObjective)
    solutions = list(
        maximum_likelihood(
            problem,
            objective,
            thetas_of(starts),
            settings,
            exact=True,
            final=True,
            spacing=SPACING,
            alone=alone,
        )
    )
    for solution, start in zip(solutions, starts, strict=True):
        if alone:
            solution.rivals = list(start.rivals)
        if solution.history is not None and start.history is not None:
            solution.history = np.concatenate([start.history, solution.history])
            solution.settings["iterations"] = len(solution.history)
    return solutions


def _is_stale(solution: Solution, start: Solution) -> bool:
    """Whether a new proposal might mend a search. One with faults gets a single second chance."""
    moved = largest_shift(solution.theta - start.theta, solution.cov)
    if not solution.faults:
        return moved > STALE
    return moved > TOLERATED and not (start.faults and start.objective == solution.objective)


def _choose_grids(
    problem: Problem,
    solutions: list[Solution],
    first: Int[np.ndarray, " sets"],
    tolerated: float = TOLERATED / 2,
) -> tuple[Int[np.ndarray, " sets"], Float[np.ndarray, " sets"]]:
    """The substeps, doubled from `first` until their bias is `tolerated`, and that bias."""
    substeps, biases = first.copy(), _grid_biases(problem, solutions, first)
    while problem.options.substeps is None:
        sets = np.flatnonzero((biases > tolerated) & (substeps < MOST_SUBSTEPS))
        if not len(sets) or problem.deadline.passed():
            break
        substeps[sets] *= 2
        own = [solutions[number] for number in sets]
        biases[sets] = _grid_biases(problem.take(sets), own, substeps[sets])
    return substeps, biases


def _grid_biases(
    problem: Problem, solutions: list[Solution], substeps: Int[np.ndarray, " sets"] | int
) -> Float[np.ndarray, " sets"]:
    """The bias of each grid, from how far twice its substeps move the filter's maximum."""
    objective, theta = filter_objective(problem), thetas_of(solutions)
    blank = starting_latent(problem, objective)

    def gradients(factor: int) -> Float[np.ndarray, "sets p"]:
        counts = np.broadcast_to(factor * substeps, len(theta)).astype(np.int32)
        at = search.evaluate(problem, objective, theta, blank._replace(substeps=counts))
        return np.where(np.isfinite(at.value)[:, None], at.gradient, np.nan)

    def bias(number: int, change: Float[np.ndarray, " p"]) -> float:
        cov = solutions[number].cov
        moved = largest_shift(np.where(np.isfinite(cov), cov, 0.0) @ change, cov)
        # The bias falls like the substeps' length to the power 1 + 2H, and at most 2.
        order = min(1 + 2 * float(np.min(problem.params(number, theta[number])["hurst"])), 2)
        return np.inf if np.isnan(moved) else moved / (1 - 2**-order)

    return np.array([bias(*each) for each in enumerate(gradients(2) - gradients(1))])


def _average_until_settled(
    problem: Problem, objective: ImportanceObjective, solutions: list[Solution]
) -> None:
    """Step 4, and again wherever it has moved the estimate too far for a linear tilt to hold."""
    pending, notes = list(range(len(solutions))), [solution.notes for solution in solutions]
    for _ in range(CORRECTIONS):
        own = [solutions[number] for number in pending]
        for number in pending:
            solutions[number].notes = list(notes[number])
        before = thetas_of(own)
        _average(problem.take(pending), objective, own)
        pending = [
            number
            for number, solution, theta in zip(pending, own, before, strict=True)
            if not solution.faults
            and largest_shift(solution.theta - theta, solution.cov) > UNTRUSTED
        ]
        if not pending or problem.deadline.passed():
            return
    for number in pending:
        solutions[number].faults.append(UNSETTLED)


def _average(problem: Problem, objective: ImportanceObjective, solutions: list[Solution]) -> None:
    """Step 4. It records the Monte Carlo error that is left, and any faults."""
    theta = thetas_of(solutions)
    inverses = np.array([_free_covariance(problem, each) for each in solutions])
    is_sound = np.array([not each.faults for each in solutions])
    first = search.evaluate(problem, objective, theta)
    # These are sums over the evaluations of each data set.
    gradients, scatters = first.gradient.astype(float), first.latent.scatter.astype(float)
    values = np.where(np.isfinite(first.value), first.value, [e.loglik or 0.0 for e in solutions])
    degenerate, counts = first.health, np.ones(len(theta))

    def monte_carlo_covariances() -> Float[np.ndarray, "sets p p"]:
        return inverses @ scatters[:, :-1, :-1] @ inverses / counts[:, None, None] ** 2

    for number in range(1, MOST_EVALUATIONS):
        pairs = zip(monte_carlo_covariances(), solutions, strict=True)
        errors = np.array([largest_shift(np.sqrt(np.diag(own)), each.cov) for own, each in pairs])
        # Draws that miss a rare heavy weight seem steadier than they are, so a few must do better.
        wanted = NEGLIGIBLE * min(number / 8, 1) if number < USUAL_EVALUATIONS else TOLERATED
        sets = np.flatnonzero(is_sound & (errors > 0.8 * wanted))
        if not len(sets) or problem.deadline.passed():
            break
        key, latent = jax.random.fold_in(problem.key, number), take(first.latent, sets)
        fresh = search.evaluate(problem.take(sets), objective, theta[sets], latent, key)
        values[sets] += np.where(np.isfinite(fresh.value), fresh.value, 0.0)
        gradients[sets] += fresh.gradient
        scatters[sets] += fresh.latent.scatter
        degenerate[sets] += fresh.health
        counts[sets] += np.isfinite(fresh.value)

    moved, gains = theta.copy(), np.zeros(len(theta))
    if len(sets := np.flatnonzero(is_sound & (counts > 1))):
        mean_gradients = gradients[sets] / counts[sets, None]
        moved[sets], gains[sets] = _corrected_maxima(
            problem.take(sets),
            objective,
            theta[sets],
            take(first, sets),
            mean_gradients,
            inverses[sets],
            np.sqrt([np.diag(solutions[number].cov) for number in sets]),
        )
    mc_covs = monte_carlo_covariances()
    for number, solution in enumerate(solutions):
        count = counts[number]
        solution.theta, solution.mc_cov = moved[number], mc_covs[number]
        solution.loglik = float(values[number] / count + gains[number])
        solution.loglik_stderr = float(np.sqrt(scatters[number, -1, -1]) / count)
        why, is_fault = degeneracy(degenerate[number] / count, problem.observations.count[number])
        if why:
            (solution.faults if is_fault else solution.notes).append(why)
        if is_sound[number]:
            solution.faults += monte_carlo_faults(solution)


def _corrected_maxima(
    problem: Problem,
    objective: ImportanceObjective,
    theta: Thetas,
    at: Evaluation,
    mean_gradients: Float[np.ndarray, "sets p"],
    inverses: Float[np.ndarray, "sets p p"],
    stderrs: Float[np.ndarray, "sets p"],
) -> tuple[Thetas, Float[np.ndarray, " sets"]]:
    """The maxima of the objective, tilted to have these gradients at `theta`, and their gains.

    `at` is its evaluation there. Newton's step alone can fall off a curved ridge, as it does for H
    near 1, so it only starts the search.
    """
    slopes = (mean_gradients - at.gradient).astype(at.gradient.dtype)
    start = theta + np.einsum("rij,rj->ri", inverses, mean_gradients)
    reach = LONGEST_CORRECTION * stderrs
    box = np.clip(np.stack([theta - reach, theta + reach], axis=1), *problem.box)
    tilted, latent = TiltedObjective(objective), (at.latent, slopes)
    found = search.maximise(
        problem, tilted, start, latent, iterations=CORRECTING_ITERATIONS, box=box
    )
    gains = found.value - at.value - np.sum(slopes * theta, axis=1)
    is_higher = gains > 0
    return np.where(is_higher[:, None], found.theta, theta), np.where(is_higher, gains, 0.0)


def _free_covariance(problem: Problem, solution: Solution) -> Float[np.ndarray, "p p"]:
    """The covariance given the coordinates that lie on a bound, and 0 where nothing is known."""
    cov = np.where(np.isfinite(solution.cov), solution.cov, 0.0)
    on_bound = (solution.theta <= problem.box[0]) | (solution.theta >= problem.box[1])
    for index in np.flatnonzero(on_bound & (np.diag(cov) > 0)):
        cov = cov - np.outer(cov[index], cov[index]) / cov[index, index]
    return cov
