"""How to divide a budget between paths and steps, in place of the paper's Proposition 4.6."""

import math
from numbers import Real
from typing import NamedTuple

from fracjax._core.errors import InputError


class Split(NamedTuple):
    """The paper's N and M, and the root mean square error that they leave."""

    n_paths: int
    steps: int
    error: float


def split_budget(
    budget: float, order: float, *, bias: float = 1.0, spread: float = 1.0, power: float = 1.0
) -> Split:
    """The numbers N of paths and M of steps with the least error for a given cost.

    The squared error is taken as (bias M^-order)² + spread² / N and the cost as N M^power. At the
    optimum N grows like M^(2 order), which is M^(4H - 2) for Euler's scheme.

    Args:
        budget: The most that N M^power may be.
        order: The rate at which the bias falls. For Euler's scheme it is 2H - 1 if the noise
            depends on the state, and 1 if not.
        bias: The bias extrapolated to M = 1, as from a short run at two values of M.
        spread: The standard deviation of one path's contribution.
        power: How a path's cost grows with M. It nears 2 for nonlinear weights on fine grids.

    Returns:
        `n_paths`, `steps` and the `error` to expect.

    Example:
        >>> import fracjax as fj
        >>> fj.malliavin.split_budget(1e6, order=2 * 0.75 - 1)[:2]
        (1000, 1000)
    """
    given = {"budget": budget, "order": order, "bias": bias, "spread": spread, "power": power}
    for name, value in given.items():
        if not isinstance(value, Real) or not 0 < float(value) < math.inf:
            raise InputError(f"{name} must be a positive, finite number, not {value!r}.")
    if budget < 1:
        raise InputError(f"budget must pay for at least one step of one path, not {budget!r}.")

    def split(steps: int) -> Split:
        n_paths = max(int(budget / steps**power), 1)
        return Split(n_paths, steps, math.hypot(bias * steps**-order, spread / math.sqrt(n_paths)))

    balance = math.log(2 * order * budget / power) + 2 * (math.log(bias) - math.log(spread))
    best = math.exp(min(balance / (2 * order + power), math.log(budget) / power))
    nearest = {max(math.floor(best), 1), max(math.ceil(best), 1)}
    return min((split(m) for m in nearest if m**power <= budget), key=lambda s: s.error)
