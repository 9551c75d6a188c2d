"""Maximising a pseudo-likelihood at a fixed H, in two stages.

1. Fisher scoring on one fixed set of paths comes within a fraction of a standard error.
2. The Robbins-Monro iteration of the paper's (41), θ ← θ + aₖ ∇ℓ(θ) on fresh paths, averages the
   Monte Carlo error away. The sandwich at its end gives the standard errors.

Each stage runs under `monte_carlo.refine`, and is repeated if its end calls for another `Effort`.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jaxtyping import Float

from fracjax._core.ahead import has_spare_core
from fracjax._core.errors import InputError
from fracjax._core.workload import Workload
from fracjax._fitting import search
from fracjax._fitting.options import Options
from fracjax._fitting.problem import Problem, take
from fracjax._fitting.run import Thetas
from fracjax._fitting.solutions import Solution
from fracjax._fitting.status import CONVERGED, NOT_FINITE, RUNNING, STALLED, stop_fault
from fracjax._fitting.stochastic import Average, approximate
from fracjax._likelihoods.monte_carlo import (
    NEGLIGIBLE,
    TOLERATED,
    Attempt,
    Checked,
    monte_carlo_error,
    refine,
)
from fracjax._likelihoods.pseudo.effort import EFFECTIVE_PATHS, Effort, Planner, with_enough_paths
from fracjax._likelihoods.pseudo.faults import OVERFLOW, advice, why_untrusted
from fracjax._likelihoods.pseudo.objective import RIDGE, Latent, PseudoObjective
from fracjax._likelihoods.pseudo.plan import PseudoOptions, PseudoPlan, check_options
from fracjax._likelihoods.pseudo.sandwich import (
    CHEAP,
    Bootstrap,
    Sandwich,
    residual,
    sandwich,
    sandwich_faults,
    sandwich_notes,
    simulate_moments,
)

ROUNDS = 4
"""How often a stage may run. Each new plan costs a compilation."""

SCORING_ITERATIONS = 24
"""The iterations of the first stage, after which Robbins-Monro takes over wherever it is."""

FIRST_ITERATIONS, LATER_ITERATIONS = 32, 200
"""The limits on Robbins-Monro's first and later runs. Its own test ignores the terms' dependence,
so the first run is short, and the sandwich then checks it."""

FEWEST_AVERAGED = 8
"""Iterates whose spread is needed for a Monte Carlo error."""

_NOT_FINITE = advice(
    "overflow",
    "The objective is not finite at the starting values. {why} Or give others with {init}.",
    why=OVERFLOW,
)
_UNSETTLED = advice(
    "unsettled",
    "The steps and the window that the estimate needs did not settle. Set {substeps} and {window}, "
    "or give better starting values with {init}.",
)


@dataclass(frozen=True)
class _Progress:
    """How far one data set has come. It rides through `refine` in a solution's settings."""

    theta: Float[np.ndarray, " p"]
    effort: Effort
    histories: tuple[Float[np.ndarray, "iterations p+1"], ...] = ()
    """The iterates of each stage that has run."""
    averaged: bool = False
    """Whether Robbins-Monro has run."""

    @classmethod
    def of(cls, solution: Solution) -> "_Progress | None":
        return solution.settings.get("progress")

    def solution(self) -> Solution:
        unknown = np.diag(np.full(len(self.theta), np.inf))
        return Solution(self.theta, unknown, settings={"progress": self})

    def attempt(self) -> Attempt[PseudoPlan]:
        return Attempt(self.effort.plan, self.solution())


def fit_pseudo(problem: Problem, method: str, theta: Thetas) -> list[Solution]:
    """One estimate for each data set, from the starting points `theta`."""
    options = check_options(method, problem.options)
    # A user's optimizer takes every step, and the published objective is too rough for a search.
    searches = problem.optimizer is None and not options.as_published
    solutions = []
    for number, start in enumerate(theta):
        planner = Planner(problem, number, options)
        try:
            effort = planner.for_search(start) if searches else planner.at(start)
        except InputError as error:
            solutions.append(Solution.failed(start, str(error), bad_input=True))
        else:
            solutions.append(_Progress(start, effort).solution())
    for stage in (_score, _average) if searches else (_average,):
        unfinished = {
            number: progress.attempt()
            for number, solution in enumerate(solutions)
            if (progress := _Progress.of(solution))
        }
        part, attempts = problem.take(list(unfinished)), list(unfinished.values())
        found = refine(part, attempts, partial(stage, options), ROUNDS)
        for number, solution in zip(unfinished, found, strict=True):
            solutions[number] = solution
    return solutions


def _score(
    options: PseudoOptions, problem: Problem, plan: PseudoPlan, starts: list[Solution]
) -> list[Checked[PseudoPlan]]:
    """The first stage, for data sets that share a plan."""
    problem, objective = _with_workload(problem, plan), PseudoObjective(problem.equation, plan)
    before: list[_Progress] = [start.settings["progress"] for start in starts]
    theta, latent = _stacked(before)
    search.compile_ahead(problem, objective, theta, latent)
    _compile_sandwich_ahead(problem, plan, theta)
    top = search.maximise(
        problem,
        objective,
        theta,
        latent,
        iterations=SCORING_ITERATIONS,
        tolerance=0.1,
        stage="approach",
        ridge=RIDGE,
    )

    def check(number: int, old: _Progress) -> Checked[PseudoPlan]:
        planner = Planner(problem, number, options)
        if top.status[number] == NOT_FINITE:
            finer = _after_overflow(planner, old)
            # Should the rounds end here, the second stage tries the finer steps.
            return replace(finer, solution=finer.retry.start) if finer.retry else finer
        try:
            effort = planner.revised(old.effort, top.theta[number])
        except InputError as error:
            return Checked(_out_of_range(top.theta[number], error))
        new = _Progress(top.theta[number], effort, (*old.histories, top.history[number]))
        return Checked(new.solution(), None if effort is old.effort else new.attempt())

    return [check(number, progress) for number, progress in enumerate(before)]


def _average(
    options: PseudoOptions, problem: Problem, plan: PseudoPlan, starts: list[Solution]
) -> list[Checked[PseudoPlan]]:
    """The second stage, for data sets that share a plan."""
    problem, objective = _with_workload(problem, plan), PseudoObjective(problem.equation, plan)
    before = _add_paths(problem, options, [start.settings["progress"] for start in starts])
    is_first = not any(progress.averaged for progress in before)
    theta, latent = _stacked(before)
    average = approximate(
        problem,
        objective,
        theta,
        latent,
        burn=2 if all(progress.histories for progress in before) else 12,
        least=2 * FEWEST_AVERAGED,
        iterations=FIRST_ITERATIONS if is_first else LATER_ITERATIONS,
        target=NEGLIGIBLE,
        ridge=RIDGE,
    )
    started = [number for number, window in enumerate(average.window) if len(window.value)]
    effective = {number: float(np.median(average.window[number].health)) for number in started}
    shares = np.array([effective[number] / before[number].effort.paths for number in started])
    sandwiches = _sandwiches(problem.take(started), options, plan, average.theta[started], shares)
    errors = dict(zip(started, sandwiches, strict=True))

    def check(number: int, old: _Progress) -> Checked[PseudoPlan]:
        planner = Planner(problem, number, options)
        if number not in errors:
            return _after_overflow(planner, old)
        if isinstance(own := errors[number], InputError):
            return Checked(Solution.failed(average.theta[number], str(own)))
        histories = (*old.histories, average.history[number])
        solution, is_far = _solution(problem, number, old.effort, histories, average, own)
        try:
            effort = planner.revised(old.effort, solution.theta)
        except InputError as error:
            return Checked(_out_of_range(solution.theta, error))
        # Faults end the search, unless they were found with the steps of the starting values.
        if not own.is_sound and old.histories:
            return Checked(solution)
        if effort is not old.effort:
            solution.faults.append(_UNSETTLED)
        effort = with_enough_paths(effort, options, 2 * effective[number])
        if monte_carlo_error(solution) > TOLERATED:
            effort = with_enough_paths(effort, options, EFFECTIVE_PATHS / 4)
        ran_out = average.status[number] != CONVERGED
        imprecise = monte_carlo_error(solution) > NEGLIGIBLE or solution.faults
        again = is_far or effort != old.effort or (is_first and ran_out and imprecise)
        if not again or (ran_out and problem.options.iterations):
            return Checked(solution)
        return Checked(solution, _Progress(solution.theta, effort, histories, True).attempt())

    return [check(number, progress) for number, progress in enumerate(before)]


def _with_workload(problem: Problem, plan: PseudoPlan) -> Problem:
    cheap = plan.cost(problem.series.values[0].size) * problem.width <= CHEAP
    return replace(problem, workload=Workload.LIGHT if cheap else Workload.HEAVY)


def _stacked(sets: list[_Progress]) -> tuple[Thetas, Latent]:
    theta = np.stack([progress.theta for progress in sets])
    return theta, Latent.first([progress.effort.blocks for progress in sets])


def _after_overflow(planner: Planner, progress: _Progress) -> Checked[PseudoPlan]:
    finer = planner.after_overflow(progress.effort, progress.theta)
    retry = None if finer is None else replace(progress, effort=finer).attempt()
    return Checked(Solution.failed(progress.theta, _NOT_FINITE), retry)


def _out_of_range(theta: Float[np.ndarray, " p"], error: InputError) -> Solution:
    return Solution.failed(theta, f"The search left the range that can be simulated. {error}")


def _add_paths(problem: Problem, options: PseudoOptions, sets: list[_Progress]) -> list[_Progress]:
    """Raise each data set's default number of paths until its hardest observation has enough."""
    objective, sets = PseudoObjective(problem.equation, sets[0].effort.plan), list(sets)
    # At the starting values, few paths are effective only because θ is far off.
    unsure = [number for number, progress in enumerate(sets) if progress.histories]
    while unsure and not (options.n_paths or options.as_published):
        theta, latent = _stacked([sets[number] for number in unsure])
        health = search.evaluate(problem.take(unsure), objective, theta, latent).health
        tried, unsure = unsure, []
        for number, effective in zip(tried, np.asarray(health), strict=True):
            effort = with_enough_paths(sets[number].effort, options, effective)
            if effort != sets[number].effort:
                sets[number] = replace(sets[number], effort=effort)
                unsure.append(number)
    return sets


def _moment_arguments(
    problem: Problem, plan: PseudoPlan, theta: Thetas, effective_share: Float[np.ndarray, " sets"]
) -> tuple[Bootstrap, tuple[np.ndarray, ...]]:
    """The arguments of `simulate_moments` that `Problem.map` does not supply."""
    bootstrap = Bootstrap.of(problem.equation, problem.layout, plan)
    keys = np.tile(np.asarray(bootstrap.key_data(problem.key)), (len(problem), 1))
    sets = np.full(len(problem), bootstrap.sets(problem.series.values.shape[1]))
    return bootstrap, (keys, theta, np.asarray(bootstrap.blocks(effective_share)), sets)


def _compile_sandwich_ahead(problem: Problem, plan: PseudoPlan, theta: Thetas) -> None:
    if problem.batch == 1 and has_spare_core():
        bootstrap, arrays = _moment_arguments(problem, plan, theta, np.ones(1))
        inputs = problem.series, problem.fixed, *arrays
        problem.compile_ahead(np.ones(1, bool), simulate_moments, bootstrap, *inputs)


def _sandwiches(
    problem: Problem,
    options: PseudoOptions,
    plan: PseudoPlan,
    theta: Thetas,
    effective_share: Float[np.ndarray, " sets"],
) -> list[Sandwich | InputError]:
    """The errors of each data set, or why its data cannot be simulated."""
    if options.as_published:
        return [_published_sandwich(problem.take([n]), options, at) for n, at in enumerate(theta)]
    if not len(theta):
        return []
    problem.report("standard errors", 0)
    bootstrap, arrays = _moment_arguments(problem, plan, theta, effective_share)
    moments = _with_workload(problem, plan).map(simulate_moments, bootstrap, *arrays)
    return [
        sandwich(problem.layout, problem.box, at, take(moments, number))
        for number, at in enumerate(theta)
    ]


def _published_sandwich(
    problem: Problem, options: PseudoOptions, theta: Float[np.ndarray, " p"]
) -> Sandwich | InputError:
    """The published score is too noisy for a sandwich, but its objective is the default one's."""
    usual = check_options(options.method, Options())
    try:
        plan = Planner(problem, 0, usual).at(theta).plan
    except InputError as error:
        return error
    return _sandwiches(problem, usual, plan, theta[None], np.array([1 / 16]))[0]


def _solution(
    problem: Problem,
    number: int,
    effort: Effort,
    histories: tuple[Float[np.ndarray, "iterations p+1"], ...],
    average: Average,
    errors: Sandwich,
) -> tuple[Solution, bool]:
    """One data set's result, and whether it is still far from the maximum."""
    window, status, theta = average.window[number], average.status[number], average.theta[number]
    cov, history = np.asarray(errors.cov), np.concatenate(histories)
    noise = average.noise[number]
    left = residual(errors, window.gradient.mean(axis=0), noise)
    mc_cov, is_far = np.array(left.mc_cov), bool(left.is_far)
    faults = sandwich_faults(problem.layout, theta, errors)
    if len(window.value) < 2:
        np.fill_diagonal(mc_cov, np.inf)
        is_far = False
    elif not faults and (abs(left.move) < np.sqrt(np.diag(cov))).all():
        theta = window.theta.mean(axis=0) + np.asarray(left.move)
    settings = effort.plan.settings(effort.blocks)
    solution = Solution(
        theta=theta.astype(np.float64),
        cov=cov,
        mc_cov=mc_cov,
        faults=faults,
        notes=sandwich_notes(errors, int(np.sum(~problem.observations[number].first))),
        history=history,
        settings={"likelihood": "pseudo", **settings, "iterations": len(history)},
    )
    error = monte_carlo_error(solution)
    unsettled = error <= TOLERATED and not average.settled[number]
    if status in (STALLED, NOT_FINITE):
        faults += stop_fault(status, len(history))
    elif not faults and (is_far or unsettled or len(window.value) < FEWEST_AVERAGED):
        faults += stop_fault(RUNNING, len(average.history[number]))
    elif not faults and error > TOLERATED:
        remedy = "leave variance_reduction out" if effort.plan.as_published else "{iterations}"
        template = (
            f"The score is too noisy: the Monte Carlo error is {error:.2g} times the statistical "
            f"one. Raise {{n_paths}}, or {remedy}."
        )
        faults.append(advice("noisy_score", template))
    if why := why_untrusted(take(average.at.latent.fault_counts, number), effort.plan):
        faults.append(why)
    return solution, is_far
