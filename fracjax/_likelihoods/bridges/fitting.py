"""From the one-step estimate of a nonlinear model to the maximum of its full likelihood."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from fracjax._core.faults import Fault, Option, Phrase
from fracjax._data.series import Series
from fracjax._fitting import search
from fracjax._fitting.maximum import maximum_likelihood
from fracjax._fitting.problem import Problem, take
from fracjax._fitting.run import Thetas, real_type
from fracjax._fitting.solutions import Solution, by_group
from fracjax._fitting.start import starting_points
from fracjax._likelihoods.bridges.brackets import Coupling, coupling
from fracjax._likelihoods.bridges.climb import climb
from fracjax._likelihoods.bridges.one_step import OneStep
from fracjax._likelihoods.bridges.resolution import (
    MOST_PIECES,
    NEGLIGIBLE,
    TOLERATED,
    UNTRUSTED,
    Resolution,
)
from fracjax._model.equation import Equation, Params
from fracjax._model.layout import Layout
from fracjax._sde.schemes import check_scheme

SUBSTEPS = Phrase("substeps", "substeps (in Python)")

ONE_STEP_TOO_COARSE = Fault(
    "coarse_one_step",
    "The sampling is too coarse to rely on the one-step likelihood that {one} asks for. "
    "Leave {option} out.",
    one=Option("substeps", 1),
    option=SUBSTEPS,
)


class _Choice(NamedTuple):
    """The resolution of a fit. One piece stands for the one-step form."""

    pieces: int
    steps: int


def fit_bridges(
    problem: Problem, estimates: list[Solution], needs: list[Resolution]
) -> list[Solution]:
    """Take each row on from its one-step estimate, on as fine a grid as it `needs`."""

    def choose(need: Resolution, start: Any) -> _Choice:
        pieces = pieces_for(problem, need)
        fewest = start.objective.substeps if pieces == 1 else 1
        return _Choice(pieces, need.steps(pieces, _scheme(problem), fewest))

    def solve(choice: _Choice, rows: list[int]) -> list[Solution]:
        part, starts = problem.take(rows), [estimates[row] for row in rows]
        if choice.pieces > 1:
            return _refine(part, choice, _pushed(part, starts), starts[0].objective)
        return _one_step(part, choice.steps, starts, [needs[row] for row in rows])

    # Rows of one group share their one-step likelihood too, whose information scales the steps.
    pairs = zip(needs, estimates, strict=True)
    keys: list[tuple[_Choice, Any]] = [(choose(need, e), e.objective) for need, e in pairs]
    return by_group(keys, lambda key, rows: solve(key[0], rows))


def pieces_for(problem: Problem, need: Resolution) -> int:
    """The pieces with which a fit begins. One stands for the one-step form."""
    skip = need.commutes or need.one_step_error < NEGLIGIBLE
    return problem.options.substeps or (1 if skip else need.pieces())


def _one_step(
    problem: Problem, steps: int, starts: list[Solution], needs: list[Resolution]
) -> list[Solution]:
    """The one-step estimates, integrated finely enough, with a word on how far they hold."""
    objective = OneStep(problem.equation, steps, _scheme(problem))
    settings, alone = starts[0].settings, not any(start.rivals for start in starts)
    if problem.optimizer is not None or problem.options.iterations:
        # This is the last stage, so the user's choices apply to it, from the start.
        theta = starting_points(problem)
        starts = list(
            maximum_likelihood(problem, objective, theta, settings, final=True, alone=alone)
        )
    elif objective != starts[0].objective:
        starts = list(maximum_likelihood(problem, objective, thetas(starts), settings, alone=alone))
    for estimate, need in zip(starts, needs, strict=True):
        estimate.settings["integration_steps"] = steps
        estimate.faults += _scheme_fault(need, _Choice(1, steps), objective.scheme)
        if need.commutes:
            estimate.exact, estimate.settings["likelihood"] = True, "exact"
        elif need.one_step_error < UNTRUSTED:
            estimate.notes.append("The sampling is fine enough for the one-step likelihood.")
        else:
            estimate.faults.append(ONE_STEP_TOO_COARSE)
    return starts


def _pushed(problem: Problem, starts: list[Solution]) -> list[Solution]:
    """The one-step estimates as the noise's mean push moves them, which every grid takes in."""
    theta, guide = thetas(starts), starts[0].objective
    assert guide is not None
    ones = np.ones(len(theta), real_type())
    gradients = search.evaluate(problem, guide, theta, ones).gradient

    def moved(start: Solution, gradient: np.ndarray) -> Solution:
        move = np.nan_to_num(np.where(np.isfinite(start.cov), start.cov, 0.0) @ gradient)
        move /= max(1.0, 4 * np.max(abs(move) / problem.layout.reach()))
        return (
            start
            if start.faults
            else replace(start, theta=np.clip(start.theta + move, *problem.box))
        )

    return [moved(*each) for each in zip(starts, gradients, strict=True)]


def _refine(
    problem: Problem, choice: _Choice, coarser: list[Solution], guide: Any
) -> list[Solution]:
    """Fit on one grid, measure its error against the `coarser` fits, and go on if it is large."""
    estimates = climb(problem, *choice, thetas(coarser), guide)
    needs, scheme = resolutions(problem, thetas(estimates)), _scheme(problem)
    free = problem.options.substeps is None and choice.pieces < MOST_PIECES

    def judge(estimate: Solution, before: Solution, need: Resolution) -> _Choice | None:
        if estimate.loglik is None:
            return None
        steps = need.steps(choice.pieces, scheme, choice.steps)
        if (
            steps > choice.steps
            and need.scheme_error(choice.pieces, scheme, choice.steps) > TOLERATED
        ):
            return _Choice(choice.pieces, steps)
        error = _grid_error(estimate, before, need)
        estimate.settings["substeps_error"] = error
        if error > TOLERATED and free and not estimate.faults:
            enough = error < TOLERATED * need.improvement(choice.pieces, 2 * choice.pieces)
            factor = 2 if enough else 4
            pieces = min(factor * choice.pieces, MOST_PIECES)
            return _Choice(pieces, need.steps(pieces, scheme))
        estimate.faults += _scheme_fault(need, choice, scheme)
        if error > TOLERATED:
            why = Fault(
                "coarse_grid",
                "The grid of {pieces} substeps is too coarse: it may bias the estimate by "
                "{error:.2g} standard errors. Raise {option}.",
                pieces=choice.pieces,
                error=error,
                option=SUBSTEPS,
            )
            (estimate.faults if error > UNTRUSTED else estimate.notes).append(why)
        return None

    def again(finer: _Choice | None, rows: list[int]) -> list[Solution]:
        if finer is None:
            return [estimates[row] for row in rows]
        base = estimates if finer.pieces > choice.pieces else coarser
        return _refine(problem.take(rows), finer, [base[row] for row in rows], guide)

    return by_group([judge(*each) for each in zip(estimates, coarser, needs, strict=True)], again)


def _grid_error(estimate: Solution, coarser: Solution, need: Resolution) -> float:
    """The bias left in `estimate`, in standard errors, from how far a finer grid moved it."""
    noise = sum(np.diag(e.mc_cov) for e in (estimate, coarser) if e.mc_cov is not None)
    known = np.isfinite(np.diag(estimate.cov))
    squares = ((estimate.theta - coarser.theta) ** 2 - noise)[known] / np.diag(estimate.cov)[known]
    factor = need.improvement(coarser.settings["substeps"], estimate.settings["substeps"])
    return float(np.sqrt(np.max(squares, initial=0.0)) / (factor - 1))


def _scheme_fault(need: Resolution, choice: _Choice, scheme: str) -> list[str]:
    if need.scheme_error(choice.pieces, scheme, choice.steps) < UNTRUSTED:
        return []
    better = Fault("use", "Use {option}.", option=Option("scheme", "rk4"))
    remedy = "Split the series at its longest gaps." if scheme == "rk4" else better
    template = "{steps} steps of {scheme!r} are too coarse to cross an interval. {remedy}"
    return [Fault("coarse_scheme", template, steps=choice.steps, scheme=scheme, remedy=remedy)]


def resolutions(problem: Problem, theta: Thetas) -> list[Resolution]:
    """What each row needs at its `theta`."""
    found = problem.map(_coupling, (problem.equation, problem.layout), theta, slight=True)
    return [
        Resolution.of(take(found, row), first, float(problem.params(row, theta[row])["hurst"]))
        for row, first in enumerate(problem.series.grid.first)
    ]


def _coupling(
    static: tuple[Equation, Layout], series: Series, fixed: Params, theta: Float[Array, " p"]
) -> Coupling:
    return coupling(static[0], static[1].unpack(theta, fixed), series)


def _scheme(problem: Problem) -> str:
    return check_scheme(problem.options.scheme)


def thetas(estimates: list[Solution]) -> Thetas:
    """Each estimate's θ."""
    return np.stack([estimate.theta for estimate in estimates])
