"""The stages that each method goes through."""

from dataclasses import replace

import numpy as np

from fracjax._core.errors import InputError
from fracjax._fitting.likelihood import fit_likelihood
from fracjax._fitting.problem import Estimate, Problem, by_group, check_options
from fracjax._fitting.start import inspect, outside_domain, starting_points
from fracjax._likelihoods.bridges.fitting import fit_bridges
from fracjax._likelihoods.pseudo.fitting import fit_pseudo

METHODS = ("full", "malliavin", "conditional", "pairwise")

HURST_STEP = 0.02
"""The change of H over which a pseudo-likelihood estimate's dependence on H is measured."""


def solve(problem: Problem, method: str) -> list[Estimate]:
    """One estimate for each row."""
    equation = problem.equation
    needs_likelihood = method == "full" or problem.layout.hurst is not None
    if needs_likelihood and not equation.linear and equation.noise_dim != equation.dim:
        raise InputError(
            f"The likelihood of a nonlinear model needs an invertible diffusion, but this one has "
            f"shape ({equation.dim}, {equation.noise_dim}) and is singular or not square."
            + (" Fix hurst and use method='conditional'." * (equation.noise_dim > equation.dim))
        )
    if method != "full":
        index = problem.layout.hurst
        return _pseudo(problem, method) if index is None else _with_hurst(problem, method, index)
    if equation.linear:
        check_options(problem, ["substeps", "n_paths", "scheme"])
        return fit_likelihood(problem)
    starts = fit_likelihood(problem)

    def refine(started: bool, rows: list[int]) -> list[Estimate]:
        chosen = [starts[row] for row in rows]
        return fit_bridges(problem.take(rows), chosen) if started else chosen

    return by_group([start.loglik is not None for start in starts], refine)


def _pseudo(problem: Problem, method: str, theta: np.ndarray | None = None) -> list[Estimate]:
    start = starting_points(problem) if theta is None else theta
    found = inspect(problem, start)

    def run(why: str | None, rows: list[int]) -> list[Estimate]:
        if why:
            return [Estimate.failed(start[row], why, bad_input=True) for row in rows]
        return fit_pseudo(problem.take(rows), method, start[rows])

    return by_group([outside_domain(problem, found, row) for row in range(len(problem))], run)


def _with_hurst(problem: Problem, method: str, index: int) -> list[Estimate]:
    """A pseudo-likelihood at the H of the model's own likelihood, with H's error carried over."""
    if problem.layout.size == 1:
        raise InputError(f"method={method!r} holds hurst constant, so nothing is left to estimate.")
    firsts = fit_likelihood(replace(problem, options={}, optimizer=None, iterations=None))

    def run(started: bool, rows: list[int]) -> list[Estimate]:
        if not started:
            return [firsts[row] for row in rows]
        part, theta = problem.take(rows), np.stack([firsts[row].theta for row in rows])
        hurst, others = theta[:, index], np.delete(theta, index, axis=1)
        layout, box = part.layout.without("hurst"), np.delete(part.box, index, axis=1)
        held = replace(part, layout=layout, box=box, fixed={**part.fixed, "hurst": hurst})
        found = _pseudo(held, method, None if part.init else others)
        steps = np.where(hurst < 0.9, HURST_STEP, -HURST_STEP)
        nudged = replace(held, fixed={**part.fixed, "hurst": hurst + steps})
        moved = _pseudo(nudged, method, np.stack([estimate.theta for estimate in found]))
        return [
            _joined(firsts[row], here, there, step, index)
            for row, here, there, step in zip(rows, found, moved, steps, strict=True)
        ]

    return by_group([first.loglik is not None for first in firsts], run)


def _joined(first: Estimate, found: Estimate, moved: Estimate, step: float, index: int) -> Estimate:
    def widened(matrix: np.ndarray) -> np.ndarray:
        return np.insert(np.insert(matrix, index, 0.0, axis=0), index, 0.0, axis=1)

    hurst, variance = first.theta[index], first.cov[index, index]
    slope = np.insert((moved.theta - found.theta) / step, index, 1.0)
    carried = (
        variance * np.outer(slope, slope) if np.isfinite(variance) else np.diag(slope + np.inf)
    )
    source = f"the model's {first.settings['likelihood']} likelihood"
    faults = [f"hurst comes from {source}, which failed. {why}" for why in first.faults]
    history = found.history if found.history is None else np.insert(found.history, index, hurst, 1)
    return replace(
        found,
        theta=np.insert(found.theta, index, hurst),
        cov=widened(found.cov) + carried,
        mc_cov=None if found.mc_cov is None else widened(found.mc_cov),
        faults=faults + (found.faults or moved.faults),
        notes=[*found.notes, f"hurst comes from {source}; the standard errors include its error."],
        history=history,
        settings={**found.settings, "hurst_from": first.settings["likelihood"]},
    )
