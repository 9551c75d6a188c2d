"""The options of the pseudo-likelihoods, and their defaults from the model and the data.

The step h is the longest at which the simulated state loses no more than a given share of its
variance. With λ the drift's rate and s the diffusion's slope in the state, there are three losses:

    noise that is linear within a step       (1 − H)^(3/2) (λ h)^(1 + 2H) / 4
    the scheme's error in the drift          (λ h / c)^order
    the scheme's error in the diffusion      (s h^H / c′)⁴

The constants c and c′ are measured for each scheme. The window covers a few relaxation times. Sizes
are rounded up to powers of two, so that similar problems share a program.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from fracjax._core.errors import InputError, check_count
from fracjax._core.faults import Fault, Option
from fracjax._core.limits import check_array
from fracjax._data.observations import Observations
from fracjax._fitting.options import Options
from fracjax._likelihoods.pseudo.scales import TimeScales, time_scales
from fracjax._model.equation import Equation, ParamValues
from fracjax._sde.schemes import ORDERS, check_hurst, check_scheme

METHODS = ("malliavin", "conditional", "pairwise")

LONGEST_WINDOW = 256
"""Steps in a default window. The cost grows with them, and the variance falls ever more slowly."""

MOST_STEPS = 2**22
"""Steps in one simulated path, past which the default grid is refused as too slow."""

REFINEMENTS = (1.0, 4.0, 16.0)
"""How much finer the default steps are made, in turn, while the paths overflow."""

SMALL = 128
"""Up to this many observations, a linear model costs far more to compile than to run."""

PUBLISHED_SIZE = 500
"""The paper's number of paths, and of steps in each."""

BLOCK_NUMBERS = 2**20
"""About how many normals a block of paths holds. More take more memory, and fewer more launches."""

_DRIFT_CONSTANT = {"euler": 10.0, "heun": 2.0, "rk4": 2.0}
_NOISE_CONSTANT = {"euler": 0.2, "heun": 0.4, "rk4": 1.4}


class Intervals(NamedTuple):
    """The intervals between observations."""

    lengths: Float[np.ndarray, " n"]
    most: int
    """The most that one path has."""
    span: float
    """The longest time that one path covers."""


class StepLimits(NamedTuple):
    """The longest steps that keep the bias small."""

    usual: float
    """The longest step that serves nine intervals in ten."""
    longest: float

    def refined(self, factor: float) -> "StepLimits":
        """Steps that are shorter by this factor."""
        return StepLimits(self.usual / factor, self.longest / factor)


@dataclass(frozen=True)
class PseudoOptions:
    """What the user asked for, checked. None leaves the choice to the model and the data."""

    method: str
    n_paths: int | None
    substeps: int | None
    scheme: str
    window: float | None
    """In observation intervals, and infinite for the whole history."""
    as_published: bool


@dataclass(frozen=True)
class PseudoPlan:
    """The numerical settings that fix the shapes of a program."""

    method: str
    scheme: str
    substeps: int
    """Steps in each observation interval."""
    window_steps: int
    whole_history: bool
    """Whether the window is the whole history, which each observation then simulates alone."""
    block_size: int
    """Paths in a block."""
    linear: bool
    """Whether all paths respond alike to their noise, so that no root needs a search."""
    as_published: bool = False
    """Whether the estimator is the paper's, with no reduction of variance."""
    damped: bool = False
    """Whether the history's derivative in the parameters is damped where the drift expands."""

    def cost(self, values: int) -> int:
        """The cost of one path through the windows of so many values, in a linear model's steps.

        A root search and its derivatives take about 30 passes over a window.
        """
        return values * self.window_steps * (1 if self.linear else 30)

    @property
    def rolled(self) -> bool:
        """Whether a step loops over its stages, which a root search would compile many times."""
        return not self.linear

    def serves(self, wanted: "PseudoPlan") -> bool:
        """Whether this plan is as accurate as the one `wanted`, and not far more costly."""
        if self.whole_history != wanted.whole_history or wanted.damped > self.damped:
            return False
        if self.whole_history:
            return (
                wanted.substeps <= self.substeps
                and 1 <= self.window_steps / wanted.window_steps <= 8
            )
        finer = self.substeps / wanted.substeps
        return 1 <= finer <= 4 and 0.5 <= self.window_steps / wanted.window_steps / finer <= 2

    def settings(self, blocks: int) -> dict[str, int | float | str]:
        """The options that this plan stands for, to be recorded in a result."""
        window = self.window_steps / self.substeps
        return {
            "n_paths": self.block_size * int(blocks),
            "substeps": self.substeps,
            "scheme": self.scheme,
            "window": "all"
            if self.whole_history
            else int(window)
            if window.is_integer()
            else window,
            "window_steps": self.window_steps,
            "variance_reduction": not self.as_published,
        }


def check_options(method: str, options: Options) -> PseudoOptions:
    """The options as this method reads them."""
    n_paths, scheme, window = options.n_paths, options.scheme, options.window
    as_published = options.variance_reduction is False
    if as_published and (method != "malliavin" or window not in (None, math.inf)):
        raise InputError(
            "variance_reduction=False is the estimator as the paper prints it. It needs "
            "method='malliavin' and the whole history: leave window out."
        )
    return PseudoOptions(
        method=method,
        n_paths=None if n_paths is None else check_count("n_paths", n_paths, 8),
        substeps=options.substeps,
        scheme=check_scheme("euler" if as_published and scheme is None else scheme),
        window=window,
        as_published=as_published,
    )


def plan_series(
    equation: Equation,
    params: ParamValues,
    observations: Observations,
    options: PseudoOptions,
    paths: int,
    refinement: float = 1.0,
) -> tuple[PseudoPlan, int]:
    """The plan for a data set, and its number of blocks. `paths` is the default `n_paths`."""
    if options.as_published and observations.first.sum() > 1:
        raise InputError(
            "The estimator as printed serves one path. Leave variance_reduction out for several."
        )
    times, values, steps = observations.times, observations.values, observations.steps
    starts = np.flatnonzero(observations.first)
    intervals = Intervals(
        lengths=steps[~observations.first],
        most=int(np.diff(starts, append=len(steps)).max()) - 1,
        span=float(np.add.reduceat(steps, starts).max()),
    )
    check_hurst(equation, options.scheme, params, times[0], values[:: -(-len(values) // 8)])
    scales = time_scales(equation, params, times, values, intervals.span)
    # The bias in the variance stays near a twentieth of its statistical error.
    bias = float(np.clip(0.07 / math.sqrt(observations.count), 1e-3, 5e-3))
    hurst = np.asarray(params["hurst"]).item()
    limits = step_limits(scales, options, hurst, bias).refined(refinement)
    window = window_length(scales, hurst)
    plan, blocks = make_plan(equation, options, intervals, limits, window, paths)
    return replace(plan, damped=not (plan.whole_history or scales.uniform or plan.linear)), blocks


def step_limits(
    scales: TimeScales, options: PseudoOptions, hurst: float, bias: float
) -> StepLimits:
    """The steps at which none of the three losses of variance is above the share `bias`."""
    scheme, tiny = options.scheme, float(np.finfo(np.float32).tiny)
    if options.as_published:
        # The paper's steps are shortened only if they would be unstable.
        stable = 1 / max(scales.extreme, tiny)
        return StepLimits(stable, stable)
    rate_by_step = min(
        (4 * bias / (1 - hurst) ** 1.5) ** (1 / (1 + 2 * hurst)),
        _DRIFT_CONSTANT[scheme] * bias ** (1 / ORDERS[scheme]),
    )
    noise_change = _NOISE_CONSTANT[scheme] * bias**0.25
    steps_per_time = max(
        scales.typical / rate_by_step,
        (scales.noise / noise_change) ** (1 / hurst),
        2 * scales.frequency,
    )
    at_the_extreme = scales.extreme / (3 * bias**0.25)
    return StepLimits(
        usual=1 / max(steps_per_time, tiny),
        longest=1 / max(at_the_extreme, steps_per_time / 3, tiny),
    )


def variance_bias(
    scheme: str, hurst: Array, rate_by_step: Float[Array, " n"], noise_change: Float[Array, " n"]
) -> Float[Array, " n"]:
    """The three losses of variance together, from λ h and s h^H: the inverse of `step_limits`."""
    linear_noise = (1 - hurst) ** 1.5 * rate_by_step ** (1 + 2 * hurst) / 4
    drift = (rate_by_step / _DRIFT_CONSTANT[scheme]) ** ORDERS[scheme]
    return linear_noise + drift + (noise_change / _NOISE_CONSTANT[scheme]) ** 4


def window_length(scales: TimeScales, hurst: float) -> float:
    """The duration within which most of the state's variance arises."""
    if scales.contraction == 0:
        return math.inf
    # With long memory, more of the window's noise is foreseen by the noise before it.
    relaxations = 2.4 * 2 ** (10 * max(hurst - 0.6, 0)) if scales.uniform else 2.0
    return relaxations / scales.contraction


def make_plan(
    equation: Equation,
    options: PseudoOptions,
    intervals: Intervals,
    limits: StepLimits,
    window: float,
    paths: int,
) -> tuple[PseudoPlan, int]:
    """The plan and its number of blocks. The duration `window` and `paths` are the defaults."""
    # Where compiling takes the time, generous sizes let more data sets share a program.
    small = equation.linear and 1 < len(intervals.lengths) <= SMALL
    substeps, history_steps = _steps(equation, options, intervals, limits, small)
    if options.as_published:
        whole, steps = True, substeps * intervals.most
    elif options.window is not None:
        whole = options.window >= intervals.most
        steps = history_steps if whole else math.ceil(options.window * substeps)
    else:
        wanted = max(window / intervals.lengths.mean() * substeps, 32 if small else 4)
        steps = _power_of_two(min(wanted, LONGEST_WINDOW))
        whole = history_steps <= (min(2 * steps, 64) if options.method == "pairwise" else 2 * steps)
        steps = history_steps if whole else min(steps, _power_of_two(substeps * intervals.most))
    return sized_plan(equation, options, len(intervals.lengths), substeps, steps, whole, paths)


def sized_plan(
    equation: Equation,
    options: PseudoOptions,
    count: int,
    substeps: int,
    window_steps: int,
    whole_history: bool,
    paths: int,
) -> tuple[PseudoPlan, int]:
    """The plan with these steps for `count` observations, and its blocks, if its arrays fit."""
    rows = (count + 1) * substeps
    request = f"A window of {window_steps:,} steps"
    remedy = "Use a shorter window or fewer substeps"
    check_array(count * window_steps * (4 + 2 * equation.dim * equation.noise_dim), request, remedy)
    if whole_history:
        factors = count if options.method == "pairwise" else 1
        check_array(factors * (window_steps + substeps * (factors > 1)) ** 2, request, remedy)
    else:
        check_array(64 * rows, f"A path of {rows:,} steps", "Use fewer substeps")
    paths = options.n_paths or (PUBLISHED_SIZE if options.as_published else paths)
    normals = max(count, window_steps if whole_history else rows) * equation.noise_dim
    largest_block = min(max(_power_of_two(BLOCK_NUMBERS / normals), 16), 512)
    blocks = math.ceil(paths / largest_block)
    plan = PseudoPlan(
        method=options.method,
        scheme=options.scheme,
        substeps=substeps,
        window_steps=window_steps,
        whole_history=whole_history,
        # Many paths are rounded up to whole blocks, so that all large numbers share one program.
        block_size=largest_block if blocks >= 8 else 2 * math.ceil(paths / blocks / 2),
        linear=equation.linear,
        as_published=options.as_published,
    )
    return plan, blocks


def _steps(
    equation: Equation,
    options: PseudoOptions,
    intervals: Intervals,
    limits: StepLimits,
    small: bool,
) -> tuple[int, int]:
    """The steps in each interval, and in a history that is simulated for one observation alone."""
    if options.substeps is not None:
        return options.substeps, options.substeps * intervals.most
    lengths = intervals.lengths
    needed = max(np.quantile(lengths, 0.9) / limits.usual, lengths.max() / limits.longest)
    if needed * len(lengths) > MOST_STEPS:
        raise InputError(
            Fault(
                "too_stiff",
                f"The equation is too stiff at these parameters: it needs {needed:.3g} steps in "
                "each interval. Check the parameters and the unit of time, or set {substeps}.",
                substeps=Option("substeps"),
            )
        )
    if options.as_published:
        substeps = math.ceil(max(needed, PUBLISHED_SIZE / intervals.most))
        return substeps, substeps * intervals.most
    fewest = 64 if small else 8 if equation.additive or equation.dim == 1 else 32
    if not equation.autonomous:
        # A jump in time has no derivative to betray it.
        fewest = max(64, 2 * min(intervals.most, LONGEST_WINDOW))
    substeps = _power_of_two(max(needed, fewest / intervals.most))
    if small and substeps in (2, 8):
        substeps *= 2
    return substeps, _power_of_two(max(intervals.span / min(limits), fewest))


def _power_of_two(least: float) -> int:
    return 2 ** max(0, math.ceil(math.log2(max(least, 1)) - 1e-9))
