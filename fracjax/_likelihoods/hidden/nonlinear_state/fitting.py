"""From the guide's maximum to that of the weighted likelihood, and how far it can be trusted."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from fracjax._core.faults import Fault, Phrase
from fracjax._fitting import search
from fracjax._fitting.maximum import APART, maximum_likelihood
from fracjax._fitting.problem import Problem, take
from fracjax._fitting.run import starting_latent
from fracjax._fitting.solutions import RIVAL_FALL, Rival, Solution, by_group
from fracjax._likelihoods.hidden.nonlinear_state.averaging import average
from fracjax._likelihoods.hidden.nonlinear_state.guide import Guide
from fracjax._likelihoods.hidden.nonlinear_state.paths import check_size
from fracjax._likelihoods.hidden.nonlinear_state.weighted import Weighted

NAME = "importance sampling"

DRAWS = 32
"""Paths in one evaluation, unless `n_paths` is given."""

FEWEST_PIECES, MOST_PIECES = 2, 64

WANTED = 0.1
"""The error, in standard errors, past which the grid is refined."""

TOLERATED = 0.2
"""That past which a fit says so."""

UNTRUSTED = 0.5
"""That past which it has failed."""

SPACING = 0.03
"""The step of the gradient's differences, in standard errors."""

LEEWAY = 3.0
"""How much of its lag behind the best maximum a rival may owe to the guide."""


def from_guide(problem: Problem, guide: Guide, starts: list[Solution]) -> list[Solution]:
    """Each row's highest maximum, with any other as its rival."""
    estimates = _refined(problem, guide, starts)
    plain = replace(problem, optimizer=None, options=replace(problem.options, iterations=None))
    for row, start in enumerate(starts):
        for rival in start.contenders(RIVAL_FALL + LEEWAY):
            # The same grid and draws, so that the two can be compared and profiled alike.
            top = estimates[row]
            if isinstance(top.objective, Weighted):
                begun = replace(start, theta=rival.theta, cov=rival.cov, history=None)
                [other] = _climb(plain.take([row]), top.objective, [begun])
                other.faults += [why for why in top.faults if getattr(why, "code", "") == "grid"]
                other.settings["substeps_error"] = top.settings["substeps_error"]
                estimates[row] = _contest(problem, top, other)
    return estimates


def _refined(problem: Problem, guide: Guide, starts: list[Solution]) -> list[Solution]:
    pieces, errors = _grids(problem, guide, starts)

    def solve(chosen: int, rows: list[int]) -> list[Solution]:
        objective = Weighted(problem.equation, chosen, draws, problem.layout.size)
        return _climb(problem.take(rows), objective, [starts[row] for row in rows])

    draws = in_fours(problem.options.n_paths or DRAWS)
    estimates = by_group(pieces.tolist(), solve)
    for estimate, chosen, error in zip(estimates, pieces.tolist(), errors.tolist(), strict=True):
        estimate.settings["substeps_error"] = error
        if not error <= TOLERATED and estimate.loglik is not None:
            template = (
                "The grid of {pieces} substeps is too coarse: it may bias the estimate by "
                "{error:.2g} standard errors. Raise {option}."
            )
            option = Phrase("substeps", "substeps (in Python)")
            why = Fault("grid", template, pieces=chosen, error=error, option=option)
            (estimate.notes if error <= UNTRUSTED else estimate.faults).append(why)
    return estimates


def in_fours(draws: int) -> int:
    """Draws come in groups of four, and their error needs at least two groups."""
    return max(8, draws + -draws % 4)


def _grids(problem: Problem, guide: Guide, starts: list[Solution]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's pieces and their error, from how far twice as many move the guide's maximum."""
    theta, cov = (np.array([getattr(each, name) for each in starts]) for name in ("theta", "cov"))
    given, blank = problem.options.substeps, starting_latent(problem, guide, None)
    pieces, errors = np.full(len(problem), given or FEWEST_PIECES), np.zeros(len(problem))

    def gradient(rows: np.ndarray, factor: int) -> Float[np.ndarray, "rows p"]:
        latent = take(blank, rows)._replace(pieces=(factor * pieces[rows]).astype(np.int32))
        at: Any = search.evaluate(problem.take(rows), guide, theta[rows], latent)
        return np.where(np.isfinite(at.value)[:, None], at.gradient, np.nan)

    coarse = gradient(rows := np.arange(len(problem)), 1)
    while len(rows):
        fine = gradient(rows, 2)
        # The error falls like the pieces' length to the power 1 + 2H, at most 2.
        hurst = np.array([problem.params(row, theta[row])["hurst"].min() for row in rows.tolist()])
        errors[rows] = _sizes(cov[rows], fine - coarse) / (1 - 2 ** -np.minimum(1 + 2 * hurst, 2))
        finer = ~(errors[rows] <= WANTED) & (pieces[rows] < MOST_PIECES) & (given is None)
        rows, coarse = rows[finer], fine[finer]
        pieces[rows] *= 2
    return pieces, errors


def _sizes(cov: Float[np.ndarray, "rows p p"], pushes: Float[np.ndarray, "rows p"]) -> np.ndarray:
    """How far these gradients move the estimate that they move most, in its standard errors."""
    moves = np.einsum("rij,rj->ri", np.where(np.isfinite(cov), cov, 0.0), pushes)
    return np.max(abs(moves) / np.sqrt(np.einsum("rii->ri", cov)), axis=1)


def _climb(problem: Problem, objective: Weighted, starts: list[Solution]) -> list[Solution]:
    """The maxima nearest to `starts`."""
    size, length = problem.layout.size, problem.series.values.shape[1]
    check_size(problem.equation, length, objective.pieces, objective.draws * (size + 1))
    settings = {
        "likelihood": NAME,
        "substeps": objective.pieces,
        "n_paths": objective.draws,
        "free": size,
    }

    def onward(part: Problem, begun: list[Solution]) -> list[Solution]:
        theta = np.array([start.theta for start in begun])
        how: Any = {"exact": True, "final": True, "alone": True, "spacing": SPACING}
        found = list(maximum_likelihood(part, objective, theta, settings, **how))
        for estimate, start in zip(found, begun, strict=True):
            if estimate.history is not None and start.history is not None:
                estimate.history = np.concatenate([start.history, estimate.history])
                estimate.settings["iterations"] = len(estimate.history)
        return found

    def stale(estimate: Solution, start: Solution) -> bool:
        """Whether the search has left the point for which its proposal was made."""
        moved = np.max(abs(estimate.theta - start.theta) / np.sqrt(np.diag(estimate.cov)))
        return bool(moved > (0.2 if estimate.faults else 2.0)) and not problem.options.iterations

    estimates = onward(problem, starts)
    if rows := [
        row for row, pair in enumerate(zip(estimates, starts, strict=True)) if stale(*pair)
    ]:
        again = onward(problem.take(rows), [estimates[row] for row in rows])
        for row, estimate in zip(rows, again, strict=True):
            estimates[row] = estimate
    if rows := [row for row, estimate in enumerate(estimates) if estimate.loglik is not None]:
        average(problem.take(rows), objective, [estimates[row] for row in rows])
    return estimates


def _contest(problem: Problem, top: Solution, other: Solution) -> Solution:
    same = (abs(other.theta - top.theta)[problem.layout.hursts] < APART).all()
    if same or top.loglik is None or other.loglik is None:
        return top
    # A start in H or an optimizer of the user's own chooses the maximum, unless it is rejected.
    chosen = problem.optimizer is not None or "hurst" in problem.init
    wins = other.loglik > top.loglik + chosen * RIVAL_FALL
    winner, loser = (other, top) if wins else (top, other)
    winner.rivals = [Rival(loser.theta, loser.cov, loser.loglik or 0.0)]
    return winner
