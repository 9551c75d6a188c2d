"""From the one-step estimate of a nonlinear model to the highest maximum of its full likelihood.

Where the one-step form is predicted to be accurate, its maximum is the result. Elsewhere bridges
take over, on a grid that `monte_carlo.refine` makes finer until the estimate stops moving. A second
maximum of the one-step form that is nearly as high is taken through the same steps, and the two
are then compared.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from fracjax._core.arrays import real_type
from fracjax._core.faults import Fault, Option
from fracjax._data.series import Series
from fracjax._fitting import search
from fracjax._fitting.maximum import maximum_likelihood
from fracjax._fitting.problem import Problem, take
from fracjax._fitting.rivals import contest
from fracjax._fitting.run import Thetas
from fracjax._fitting.solutions import RIVAL_FALL, Rival, Solution, by_group
from fracjax._fitting.start import starting_points
from fracjax._likelihoods.bridges import robbins_monro
from fracjax._likelihoods.bridges.resolution import FEWEST_SUBSTEPS, Needs, needs_of
from fracjax._likelihoods.bridges.shooting import INTEGRATION_STEPS, Integrator
from fracjax._likelihoods.bridges.stages import OneStepObjective, Sampler
from fracjax._likelihoods.monte_carlo import (
    MOST_SUBSTEPS,
    NEGLIGIBLE,
    SUBSTEPS,
    TOLERATED,
    UNTRUSTED,
    Attempt,
    Checked,
    largest_shift,
    refine,
    thetas_of,
    with_default_search,
)
from fracjax._model.equation import Equation, Params
from fracjax._model.layout import Layout
from fracjax._sde.schemes import check_scheme

LEEWAY = 8.0
"""How much of its lag in log-likelihood a second maximum may owe to the one-step form. Each one
within this of being a rival costs a second fit by bridges."""

COSTLY_SUBSTEPS = 16
"""With fewer, bridges are quick enough to try even from an estimate that has run to a bound."""

NOT_WORTH_BRIDGES = Fault(
    "not_refined",
    "The fit was not refined beyond the one-step likelihood, which is inaccurate here: the model "
    "needs extreme parameters to explain these data, and probably does not suit them. Check the "
    "residuals. To refine it all the same, which can take minutes, give {option}.",
    option=SUBSTEPS,
)

ONE_STEP_TOO_COARSE = Fault(
    "coarse_one_step",
    "The sampling is too coarse to rely on the one-step likelihood that {one} asks for. "
    "Leave {option} out.",
    one=Option("substeps", 1),
    option=SUBSTEPS,
)


class Resolution(NamedTuple):
    """How finely each interval is divided. One substep stands for the one-step form."""

    substeps: int
    integration_steps: int


def from_one_step(problem: Problem, starts: list[Solution]) -> list[Solution]:
    """Each data set's highest maximum, with any other as its rival."""
    needs = needs_at(problem, thetas_of(starts))
    cautions = _leave_forgetful_maxima(problem, starts, needs)
    solutions = _finish(problem, starts, needs)
    for number, start in enumerate(starts):
        if solutions[number].loglik is None:
            continue
        solutions[number].cautions += cautions.get(number, [])
        for rival in start.contenders(RIVAL_FALL + LEEWAY):
            # A one-step likelihood that is inaccurate cannot be compared with one by bridges.
            if NOT_WORTH_BRIDGES in solutions[number].faults or problem.deadline.passed():
                break
            solutions[number] = _challenge(problem.take([number]), start, solutions[number], rival)
    return solutions


def needs_at(problem: Problem, theta: Thetas) -> list[Needs]:
    """What each data set needs at its θ."""
    found = problem.map(_needs, (problem.equation, problem.layout), theta, tiny=True)
    return [take(found, number) for number in range(len(problem))]


def one_step_objective(problem: Problem, steps: int = INTEGRATION_STEPS) -> OneStepObjective:
    """The one-step likelihood of a problem, with so many integration steps."""
    return OneStepObjective(_integrator(problem, steps))


def _finish(problem: Problem, starts: list[Solution], needs: list[Needs]) -> list[Solution]:
    """Take each data set on from its one-step estimate, on as fine a grid as it needs."""
    resolutions = [
        _first_resolution(problem, start, need) for start, need in zip(starts, needs, strict=True)
    ]

    def solve(choice: tuple[bool, int | None], sets: list[int]) -> list[Solution]:
        (hopeless, steps), part = choice, problem.take(sets)
        own = [starts[number] for number in sets]
        if hopeless:
            return [replace(start, faults=[*start.faults, NOT_WORTH_BRIDGES]) for start in own]
        if steps is not None:
            return _finish_one_step(part, steps, own, [needs[number] for number in sets])
        if problem.deadline.passed():
            return own
        pairs = zip(sets, _with_full_mean(part, own), strict=True)
        attempts = [Attempt(resolutions[number], start) for number, start in pairs]
        return refine(part, attempts, _fit_and_check)

    choices = [
        (substeps > 1 and _is_hopeless(problem, start, need), steps if substeps == 1 else None)
        for start, need, (substeps, steps) in zip(starts, needs, resolutions, strict=True)
    ]
    return by_group(choices, solve)


def _is_hopeless(problem: Problem, start: Solution, needs: Needs) -> bool:
    """Whether the one-step estimate has run to a bound, at parameters that make bridges costly.

    A model that cannot explain the data's largest moves ends there, with a noise so strong that
    bridges on the grid that it needs would take minutes, only to fail on the same bound.
    """
    if problem.options.substeps or not robbins_monro.is_on_bound(problem, start.theta):
        return False
    return needs.substeps() >= COSTLY_SUBSTEPS


def _first_resolution(problem: Problem, start: Solution, needs: Needs) -> Resolution:
    if problem.options.substeps:
        substeps = problem.options.substeps
    elif needs.commutes or needs.one_step_bias < NEGLIGIBLE:
        substeps = 1
    else:
        # A start with faults will most likely fail again, and the coarsest grid shows it soonest.
        substeps = FEWEST_SUBSTEPS if start.faults else needs.substeps()
    fewest = INTEGRATION_STEPS if substeps == 1 else 1
    return Resolution(substeps, needs.integration_steps(substeps, _scheme(problem), fewest))


def _finish_one_step(
    problem: Problem, steps: int, starts: list[Solution], needs: list[Needs]
) -> list[Solution]:
    """The one-step estimates with so many integration steps, and how far they can be trusted."""
    objective, settings = one_step_objective(problem, steps), starts[0].settings
    alone = not any(start.rivals for start in starts)
    if problem.optimizer is not None or problem.options.iterations:
        # This is the last stage, so the user's choices apply to it, from the start.
        theta = starting_points(problem)
        starts = list(
            maximum_likelihood(problem, objective, theta, settings, final=True, alone=alone)
        )
    elif steps != INTEGRATION_STEPS:
        theta = thetas_of(starts)
        starts = list(maximum_likelihood(problem, objective, theta, settings, alone=alone))
    for solution, need in zip(starts, needs, strict=True):
        solution.settings["integration_steps"] = steps
        solution.faults += _scheme_faults(need, Resolution(1, steps), _scheme(problem))
        if need.commutes:
            solution.exact, solution.settings["likelihood"] = True, "exact"
        elif need.one_step_bias < UNTRUSTED:
            solution.notes.append("The sampling is fine enough for the one-step likelihood.")
        else:
            solution.faults.append(ONE_STEP_TOO_COARSE)
    return starts


def _with_full_mean(problem: Problem, starts: list[Solution]) -> list[Solution]:
    """The one-step estimates, moved by a Newton step to where the whole noise mean puts them.

    Bridges take that mean in on every grid, so this move must not count as the bias of one.
    """
    full_mean = np.ones(len(starts), real_type())
    at = search.evaluate(problem, one_step_objective(problem), thetas_of(starts), full_mean)

    def moved(start: Solution, gradient: Float[np.ndarray, " p"]) -> Solution:
        if start.faults:
            return start
        move = np.nan_to_num(np.where(np.isfinite(start.cov), start.cov, 0.0) @ gradient)
        move /= max(1.0, 4 * np.max(abs(move) / problem.layout.reach()))
        return replace(start, theta=np.clip(start.theta + move, *problem.box))

    return [moved(start, gradient) for start, gradient in zip(starts, at.gradient, strict=True)]


def _fit_and_check(
    problem: Problem, resolution: Resolution, coarser: list[Solution]
) -> list[Checked[Resolution]]:
    """Fit by bridges on one grid, from the estimates on a coarser one."""
    integrator = _integrator(problem, resolution.integration_steps)
    n_paths = problem.options.n_paths or robbins_monro.N_PATHS
    sampler = Sampler.of(integrator, resolution.substeps, n_paths)
    theta, one_step = thetas_of(coarser), one_step_objective(problem)
    solutions = robbins_monro.maximise(problem, sampler, theta, one_step)
    needs = needs_at(problem, thetas_of(solutions))
    return [
        _check(problem, resolution, solution, start, need)
        for solution, start, need in zip(solutions, coarser, needs, strict=True)
    ]


def _check(
    problem: Problem, resolution: Resolution, solution: Solution, coarser: Solution, needs: Needs
) -> Checked[Resolution]:
    """Whether the estimate calls for more integration steps, or else for more substeps."""
    if solution.loglik is None:
        return Checked(solution)
    scheme, (substeps, steps) = _scheme(problem), resolution
    enough = needs.integration_steps(substeps, scheme, steps)
    if enough > steps and needs.scheme_bias(substeps, scheme, steps) > TOLERATED:
        return Checked(solution, retry=Attempt(Resolution(substeps, enough), coarser))
    solution.faults += _scheme_faults(needs, resolution, scheme)
    bias = _grid_bias(solution, coarser, needs)
    if bias <= TOLERATED or problem.options.substeps or substeps >= MOST_SUBSTEPS:
        return Checked(solution, bias=bias)
    doubling_suffices = bias < TOLERATED * needs.improvement(substeps, 2 * substeps)
    finer = min((2 if doubling_suffices else 4) * substeps, MOST_SUBSTEPS)
    retry = Attempt(Resolution(finer, needs.integration_steps(finer, scheme)), solution)
    least_bias = float(bias / needs.improvement(substeps, MOST_SUBSTEPS))
    return Checked(solution, retry, bias, least_bias)


def _grid_bias(solution: Solution, coarser: Solution, needs: Needs) -> float:
    """The bias left in a solution, from that part of its move which the draws cannot explain."""
    scatter = sum(np.diag(each.mc_cov) for each in (solution, coarser) if each.mc_cov is not None)
    shift = np.sqrt(np.maximum((solution.theta - coarser.theta) ** 2 - scatter, 0.0))
    factor = needs.improvement(coarser.settings["substeps"], solution.settings["substeps"])
    return float(largest_shift(shift, solution.cov) / (factor - 1))


def _scheme_faults(needs: Needs, resolution: Resolution, scheme: str) -> list[Fault]:
    substeps, steps = resolution
    if needs.scheme_bias(substeps, scheme, steps) < UNTRUSTED:
        return []
    use_rk4 = Fault("use", "Use {option}.", option=Option("scheme", "rk4"))
    remedy = "Split the series at its longest gaps." if scheme == "rk4" else use_rk4
    template = "{steps} steps of {scheme!r} are too coarse to cross an interval. {remedy}"
    return [Fault("coarse_scheme", template, steps=steps, scheme=scheme, remedy=remedy)]


def _leave_forgetful_maxima(
    problem: Problem, starts: list[Solution], needs: list[Needs]
) -> dict[int, list[str]]:
    """Replace the starts at which the model forgets its state between observations, and say so.

    There the drift's rate and the noise's size cannot be told apart, and neither the one-step form
    nor the bridges hold. A misspecified model drifts there, for the marginal law that it gains.
    """
    cautions = {}
    for number in [number for number, need in enumerate(needs) if need.forgets]:
        one = problem.take([number])
        other = _nearest_maximum(one, starts[number], starting_points(one))
        [need] = needs_at(one, other.theta[None])
        if other.faults or need.forgets:
            continue
        hurst = float(one.params(0, starts[number].theta)["hurst"])
        gain = (starts[number].loglik or 0.0) - (other.loglik or 0.0)
        cautions[number] = [
            f"The one-step likelihood is higher by {gain:.3g} at hurst = {hurst:.2f}, where the "
            "model forgets its state between observations and its rates cannot be estimated. This "
            "is the maximum at which it does not. The model may not suit the data: check the "
            "residuals, or fit their logarithms."
        ]
        starts[number], needs[number] = other, need
    return cautions


def _challenge(problem: Problem, start: Solution, top: Solution, rival: Rival) -> Solution:
    """The better of one data set's `top` estimate and a `rival` of its one-step `start`."""
    assert top.loglik is not None
    plain = with_default_search(problem)
    other = _nearest_maximum(plain, start, rival.theta[None])
    [needs] = needs_at(plain, other.theta[None])
    if top.settings["substeps"] == _first_resolution(plain, other, needs).substeps == 1:
        return top
    is_usable = not (needs.forgets or _is_hopeless(plain, other, needs))
    if other.loglik is not None and is_usable:
        [other] = _finish(plain, [other], [needs])
    if other.loglik is None or not is_usable:
        # Without a likelihood of its own, the rival keeps the lag that it had.
        top.rivals = [rival._replace(loglik=rival.loglik + top.loglik - (start.loglik or 0.0))]
        return top
    return contest(problem, top, other)


def _nearest_maximum(problem: Problem, start: Solution, theta: Thetas) -> Solution:
    """The one-step maximum of one data set that a search from `theta` reaches."""
    objective = one_step_objective(problem)
    return maximum_likelihood(problem, objective, theta, start.settings, alone=True)[0]


def _needs(
    static: tuple[Equation, Layout], series: Series, fixed: Params, theta: Float[Array, " p"]
) -> Needs:
    equation, layout = static
    return needs_of(equation, layout.unpack(theta, fixed), series)


def _integrator(problem: Problem, steps: int) -> Integrator:
    return Integrator(problem.equation, _scheme(problem), steps)


def _scheme(problem: Problem) -> str:
    return check_scheme(problem.options.scheme)
