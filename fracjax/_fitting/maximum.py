"""Maximising a deterministic likelihood for every data set of a problem."""

from typing import Any

import numpy as np
from jaxtyping import PyTree

from fracjax._fitting import rivals
from fracjax._fitting.blocks import maximise_on_device, runs_on_device
from fracjax._fitting.conclusion import conclude
from fracjax._fitting.controls import default_spacing, default_tolerance
from fracjax._fitting.objective import Objective
from fracjax._fitting.problem import Problem
from fracjax._fitting.run import Run, Thetas
from fracjax._fitting.solutions import Origin, Solutions
from fracjax._fitting.start import starts_at

ITERATIONS, CUSTOM_ITERATIONS = 200, 2000
"""The most in one search: by Fisher scoring, which needs about ten, and by a user's optimizer."""


def maximum_likelihood(
    problem: Problem,
    objective: Objective,
    theta: Thetas,
    settings: dict[str, Any],
    *,
    exact: bool = False,
    final: bool = False,
    spacing: float | None = None,
    alone: bool = False,
    tolerance: float | None = None,
) -> Solutions:
    """Estimates at the maximum of a deterministic likelihood, with the observed information.

    The user's optimizer and `iterations` apply if this is the `final` stage of a fit. Left
    `alone`, the search from `theta` has no rival. A gradient that is less than exact needs a wider
    `spacing` of its differences, in standard errors. A search stops once its squared distance from
    the maximum, in standard errors, is below `tolerance`.
    """
    layout, custom = problem.layout, problem.optimizer is not None and final
    usual = CUSTOM_ITERATIONS if custom else ITERATIONS
    iterations = (problem.options.iterations if final else None) or usual
    controls: dict[str, PyTree] = {
        "iterations": iterations,
        "tolerance": tolerance or default_tolerance(),
        "spacing": spacing or default_spacing(),
        "preferred": rivals.is_preferred(problem.init, custom),
    }
    has_errors = problem.observations.errors is not None
    seeks_rival = not alone and rivals.may_have_rivals(problem.equation, layout, has_errors)
    if seeks_rival:
        controls["restarts"] = starts_at(problem, rivals.ROUGH, rivals.SMOOTH)
    stage = f"{settings['likelihood']} likelihood"
    if runs_on_device(problem) and not custom:
        outcome, histories = maximise_on_device(problem, objective, theta, stage, controls)
    else:
        run = Run(problem, objective, theta, custom=custom, **controls)
        run.finish(stage)
        outcome = conclude(layout, problem.box, run.whole_state, seeks_rival)
        histories = run.histories()
    origin = Origin(layout, objective, settings, exact, iterations, histories.table)
    return Solutions(outcome, np.full(len(problem), origin), histories.spans)
