"""The paper's linear equations for ∇Y, DⁿY and ∇DⁿY, by Euler's scheme along one path.

Letters i, a, b and c run over the state. Letters x, y and z run over the noise: a step and one
of its d coordinates, flattened together. `term` supplies each product's ∇.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from fracjax.explicit._terms import Pair, constant, term


def state_and_derivatives(
    end: Float[np.ndarray, " m"],
    drivers: Float[np.ndarray, "steps 1+d"],
    in_state: list[np.ndarray],
    in_params: list[np.ndarray],
) -> list[Pair]:
    """Y, DY, D²Y and, if the coefficients' derivatives reach that far, D³Y at the last time."""
    steps, d = len(drivers), drivers.shape[1] - 1
    m, count, order = len(end), in_params[0].shape[-1], len(in_params) - 1
    sensitivity = np.zeros((m, count))
    found = [constant(np.zeros((m, *[steps * d] * n)), count) for n in range(1, order + 1)]
    for k, driver in enumerate(drivers):
        # ∇[∂ⁿV(Y)] = ∇∂ⁿV + ∂ⁿ⁺¹V ∇Y, with the whole Jacobian and not its diagonal.
        fields = [
            Pair(in_state[n][k], in_params[n][k] + in_state[n + 1][k] @ sensitivity)
            for n in range(order + 1)
        ]
        # change[n] = ∂ⁿμ Δt + ∂ⁿσ ΔB. boundary[n] = ∂ⁿσ for the noise of this step, else zero.
        this_step = np.zeros((1 + d, steps * d))
        this_step[1:, k * d : (k + 1) * d] = np.eye(d)
        change = [term("iv...,v->i...", field, driver) for field in fields]
        boundary = [term("iv...,vx->ix...", field, this_step) for field in fields[:-1]]
        sensitivity = sensitivity + change[0].gradient
        found = [rule(change, boundary, *found[: n + 1]) for n, rule in enumerate(_RULES[:order])]
    return [Pair(end, sensitivity), *found]


def _first(change: list[Pair], boundary: list[Pair], first: Pair) -> Pair:
    return first + term("ia,ax->ix", change[1], first) + boundary[0]


def _second(change: list[Pair], boundary: list[Pair], first: Pair, second: Pair) -> Pair:
    return (
        second
        + term("ia,axy->ixy", change[1], second)
        + term("iab,ax,by->ixy", change[2], first, first)
        # The diffusion is taken at the later of the two times, which is this step.
        + term("ixa,ay->ixy", boundary[1], first)
        + term("iya,ax->ixy", boundary[1], first)
    )


def _third(
    change: list[Pair], boundary: list[Pair], first: Pair, second: Pair, third: Pair
) -> Pair:
    return (
        third
        + term("ia,axyz->ixyz", change[1], third)
        + term("iab,axy,bz->ixyz", change[2], second, first)
        + term("iab,axz,by->ixyz", change[2], second, first)
        + term("iab,ayz,bx->ixyz", change[2], second, first)
        + term("iabc,ax,by,cz->ixyz", change[3], first, first, first)
        + term("ixa,ayz->ixyz", boundary[1], second)
        + term("iya,axz->ixyz", boundary[1], second)
        + term("iza,axy->ixyz", boundary[1], second)
        + term("ixab,ay,bz->ixyz", boundary[2], first, first)
        + term("iyab,ax,bz->ixyz", boundary[2], first, first)
        + term("izab,ax,by->ixyz", boundary[2], first, first)
    )


_RULES: tuple[Callable[..., Pair], ...] = _first, _second, _third
