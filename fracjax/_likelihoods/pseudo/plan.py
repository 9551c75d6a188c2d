"""The options of the pseudo-likelihoods, and their defaults from the model and the data."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from fracjax._core.errors import InputError, check_count
from fracjax._core.faults import Fault, Option
from fracjax._core.limits import check_array
from fracjax._data.observations import Observations
from fracjax._fitting.options import Options
from fracjax._likelihoods.pseudo.scales import Scales, read_scales
from fracjax._model.equation import Equation, Params
from fracjax._sde.schemes import check_hurst, check_scheme

METHODS = ("malliavin", "conditional", "pairwise")

LONGEST_WINDOW = 256
"""Steps in a window that is chosen by default."""

MOST_STEPS = 2**22
"""Steps in one simulated path that are chosen by default."""

REFINEMENTS = (1.0, 4.0, 16.0)
"""How much finer the default steps are made, in turn, while the paths overflow."""

SMALL = 128
"""Up to this many observations, a linear model costs far more to compile than to run."""

PRINTED_SIZE = 500
"""The paper's number of paths, and of steps in each."""


@dataclass(frozen=True)
class PseudoOptions:
    """What the user asked for, checked. None leaves the choice to the model and the data."""

    method: str
    n_paths: int | None
    substeps: int | None
    scheme: str
    window: float | None
    """In observation intervals, and infinite for the whole history."""
    printed: bool


@dataclass(frozen=True)
class PseudoPlan:
    """The shape of one compiled estimator."""

    method: str
    scheme: str
    substeps: int
    """Steps in each observation interval."""
    steps: int
    """Steps in a window."""
    whole: bool
    """Whether the window is the whole history, which each observation then simulates alone."""
    width: int
    """Paths in a block."""
    shared_response: bool
    """Whether all paths respond alike to their noise, so that no root needs a search."""
    printed: bool = False
    damped: bool = False
    """Whether the history's derivative in the parameters is damped where the drift expands."""

    @property
    def step_cost(self) -> int:
        """The cost of one step of a window. A root search and its derivatives take 30 passes."""
        return 1 if self.shared_response else 30

    @property
    def rolled(self) -> bool:
        """Whether a step loops over its stages, which a root search would compile many times."""
        return not self.shared_response

    def is_brief(self, observations: int) -> bool:
        """Whether the estimator costs far more to compile than to run."""
        return self.shared_response and observations <= SMALL

    def serves(self, wanted: "PseudoPlan") -> bool:
        """Whether this plan is as accurate as the one `wanted`, and not far more costly."""
        if self.whole != wanted.whole or wanted.damped > self.damped:
            return False
        if self.whole:
            return wanted.substeps <= self.substeps and 1 <= self.steps / wanted.steps <= 8
        finer = self.substeps / wanted.substeps
        return 1 <= finer <= 4 and 0.5 <= self.steps / wanted.steps / finer <= 2

    def settings(self, blocks: int) -> dict[str, Any]:
        """The options that this plan stands for, to be recorded in a result."""
        window = self.steps / self.substeps
        return {
            "n_paths": self.width * int(blocks),
            "substeps": self.substeps,
            "scheme": self.scheme,
            "window": "all" if self.whole else int(window) if window.is_integer() else window,
            "window_steps": self.steps,
            "variance_reduction": not self.printed,
        }


def check_options(method: str, options: Options) -> PseudoOptions:
    """The options as this method reads them."""
    n_paths, scheme, window = options.n_paths, options.scheme, options.window
    printed = options.variance_reduction is False
    if printed and (method != "malliavin" or window not in (None, math.inf)):
        raise InputError(
            "variance_reduction=False is the estimator as the paper prints it. It needs "
            "method='malliavin' and the whole history: leave window out."
        )
    return PseudoOptions(
        method,
        None if n_paths is None else check_count("n_paths", n_paths, 8),
        options.substeps,
        check_scheme("euler" if printed and scheme is None else scheme),
        window,
        printed,
    )


def plan_series(
    equation: Equation,
    params: Params,
    observations: Observations,
    options: PseudoOptions,
    paths: int,
    refinement: float = 1.0,
) -> tuple[PseudoPlan, int]:
    """The plan for a data set, and its number of blocks. `paths` is the default `n_paths`."""
    if options.printed and observations.first.sum() > 1:
        raise InputError(
            "The estimator as printed serves one path. Leave variance_reduction out for several."
        )
    times, values, steps = observations.times, observations.values, observations.steps
    starts = np.flatnonzero(observations.first)
    span = float(np.add.reduceat(steps, starts).max())
    intervals = int(np.diff(starts, append=len(steps)).max()) - 1
    check_hurst(equation, options.scheme, params, times[0], values[:: -(-len(values) // 8)])
    scales = read_scales(equation, params, times, values, span)
    # The bias in the variance stays near a twentieth of its statistical error.
    bias = float(np.clip(0.07 / math.sqrt(observations.count), 1e-3, 5e-3))
    limits = longest_steps(scales, options, float(params["hurst"]), bias)
    limits = limits[0] / refinement, limits[1] / refinement
    reach = window_length(scales, float(params["hurst"]))
    steps = steps[~observations.first]
    plan, blocks = make_plan(
        equation, options, scales, steps, intervals, span, limits, reach, paths
    )
    return replace(plan, damped=not (plan.whole or scales.uniform or plan.shared_response)), blocks


def longest_steps(
    scales: Scales, options: PseudoOptions, hurst: float, bias: float
) -> tuple[float, float]:
    """The longest usual step, and the longest of all, for a relative `bias` in the variance."""
    scheme, tiny = options.scheme, float(np.finfo(np.float32).tiny)
    if options.printed:
        # The paper's steps are shortened only if they would be unstable.
        stable = 1 / max(scales.extreme, tiny)
        return stable, stable
    # Noise that is linear within a step loses a share of about
    # (1 - H)^(3/2) (rate × step)^(1 + 2H) / 4 of the variance.
    product = (4 * bias / (1 - hurst) ** 1.5) ** (1 / (1 + 2 * hurst))
    product = min(
        product, {"euler": 10 * bias, "heun": 2 * bias**0.5, "rk4": 2 * bias**0.25}[scheme]
    )
    # With state-dependent noise, "rk4" loses a share kick⁴ / 4.
    kick = {"euler": 0.2, "heun": 0.4, "rk4": 1.4}[scheme] * bias**0.25
    usual = max(scales.typical / product, (scales.noise / kick) ** (1 / hurst), 2 * scales.clock)
    return 1 / max(usual, tiny), 1 / max(scales.extreme / (3 * bias**0.25), usual / 3, tiny)


def window_length(scales: Scales, hurst: float) -> float:
    """The duration within which most of the state's variance arises."""
    if scales.forgetting == 0:
        return math.inf
    # With long memory, more of the window's noise is foreseen by the noise before it.
    return (2.4 * 2 ** (10 * max(hurst - 0.6, 0)) if scales.uniform else 2.0) / scales.forgetting


def make_plan(
    equation: Equation,
    options: PseudoOptions,
    scales: Scales,
    lengths: Float[np.ndarray, " n"],
    intervals: int,
    span: float,
    limits: tuple[float, float],
    reach: float,
    paths: int,
) -> tuple[PseudoPlan, int]:
    """Settle the steps, window and blocks. `intervals` and `span` are the longest path's."""
    usual, longest = limits
    small = scales.shared_response and 1 < len(lengths) <= SMALL
    fewest = 64 if small else 8 if equation.additive or equation.dim == 1 else 32
    if not equation.autonomous:
        # A jump in time has no derivative to betray it.
        fewest = max(64, 2 * min(intervals, LONGEST_WINDOW))
    if options.printed:
        fewest = PRINTED_SIZE
    need = max(np.quantile(lengths, 0.9) / usual, lengths.max() / longest)
    total = max(span / min(usual, longest), fewest)
    if options.substeps is not None:
        substeps, total = options.substeps, options.substeps * intervals
    elif need * len(lengths) > MOST_STEPS:
        raise InputError(
            Fault(
                "too_stiff",
                f"The equation is too stiff at these parameters: it needs {need:.3g} steps in each "
                "interval. Check the parameters and the unit of time, or set {substeps}.",
                substeps=Option("substeps"),
            )
        )
    elif options.printed:
        substeps = math.ceil(max(need, fewest / intervals))
    else:
        substeps, total = _power_of_two(max(need, fewest / intervals)), _power_of_two(total)
        substeps *= 2 if small and substeps in (2, 8) else 1
    if options.printed:
        whole, steps = True, substeps * intervals
    elif options.window is not None:
        whole = options.window >= intervals
        steps = int(total) if whole else math.ceil(options.window * substeps)
    else:
        steps = max(reach / lengths.mean() * substeps, 32 if small else 4)
        steps = _power_of_two(min(steps, LONGEST_WINDOW))
        whole = total <= (min(2 * steps, 64) if options.method == "pairwise" else 2 * steps)
        steps = int(total) if whole else min(steps, _power_of_two(substeps * intervals))
    rows = (len(lengths) + 1) * substeps
    request, remedy = f"A window of {steps:,} steps", "Use a shorter window or fewer substeps"
    check_array(len(lengths) * steps * (4 + 2 * equation.dim * equation.noise_dim), request, remedy)
    if whole:
        copies = len(lengths) if options.method == "pairwise" else 1
        check_array(copies * (steps + substeps * (copies > 1)) ** 2, request, remedy)
    else:
        check_array(64 * rows, f"A path of {rows:,} steps", "Use fewer substeps")
    paths = options.n_paths or (PRINTED_SIZE if options.printed else paths)
    size = max(len(lengths), steps if whole else rows) * equation.noise_dim
    widest = min(max(_power_of_two(2**20 / size), 16), 512)
    blocks = math.ceil(paths / widest)
    # Many paths are rounded up to whole blocks, so that all large numbers share one program.
    width = widest if blocks >= 8 else 2 * math.ceil(paths / blocks / 2)
    shape = substeps, steps, whole, width, scales.shared_response
    return PseudoPlan(options.method, options.scheme, *shape, options.printed), blocks


def _power_of_two(least: float) -> int:
    """Sizes are rounded up to powers of two, so that similar problems share a program."""
    return 2 ** max(0, math.ceil(math.log2(max(least, 1)) - 1e-9))
