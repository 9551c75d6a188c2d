"""One step of dY = μ(t, Y) dt + σ(t, Y) dB, with the noise taken as linear in time within it.

Over a step of length h in which the noise moves by ΔB, the state then follows the ordinary equation

    dy/ds = μ(t + s h, y) h + σ(t + s h, y) ΔB,        0 ≤ s ≤ 1,

which is the approximation of Wong and Zakai. A scheme is one Runge-Kutta step for it. "euler" is
the paper's (27).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from fracjax._core.errors import InputError, unknown
from fracjax._core.faults import Fault, Option
from fracjax._model.equation import Equation, Params, ParamValues

ORDERS = {"euler": 1, "heun": 2, "rk4": 4}
DEFAULT_SCHEME = "rk4"

STAGES = {
    "euler": ((0.0, 1.0),),
    "heun": ((0.0, 1 / 2), (1.0, 1 / 2)),
    "rk4": ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)),
}
"""How far into the step each stage looks, along the stage before it, and its weight."""


def check_scheme(scheme: str | None) -> str:
    """The name of a known scheme, the default for None."""
    if scheme is not None and (not isinstance(scheme, str) or scheme not in ORDERS):
        raise unknown("scheme", scheme, ORDERS)
    return scheme or DEFAULT_SCHEME


def step(
    equation: Equation,
    scheme: str,
    params: Params,
    t: Float[ArrayLike, ""],
    length: Float[ArrayLike, ""],
    y: Float[Array, " m"],
    increment: Float[Array, " d"],
    *,
    rolled: bool = False,
) -> Float[Array, " m"]:
    """The state at `t + length`, from `y` at `t` and the noise's `increment` over the step.

    `rolled` runs the stages as a loop. Under nested derivatives that compiles in half the time.
    """

    def stage(
        carry: tuple[Array, Array], row: tuple[ArrayLike, ArrayLike]
    ) -> tuple[tuple[Array, Array], None]:
        (last, total), (fraction, weight) = carry, row
        time, state = t + fraction * length, y + fraction * last
        # A product and a sum fuse with their neighbours, where a tiny matrix product would not.
        noise = jnp.sum(equation.diffusion(time, state, params) * increment[None, :], axis=1)
        change = equation.drift(time, state, params) * length + noise
        return (change, total + weight * change), None

    carry = (0 * y if rolled else jnp.zeros_like(y),) * 2
    if rolled:
        return y + jax.lax.scan(stage, carry, tuple(np.array(STAGES[scheme], y.dtype).T))[0][1]
    for row in STAGES[scheme]:
        carry, _ = stage(carry, row)
    return y + carry[1]


class AffineStep(NamedTuple):
    """A linear model's step, from y + δ to y + change + state_slope δ + noise_slope ΔB."""

    change: Float[Array, "*steps m"]
    state_slope: Float[Array, "*steps m m"]
    noise_slope: Float[Array, "*steps m d"]


def affine_steps(
    equation: Equation,
    scheme: str,
    params: Params,
    times: Float[Array, " steps"],
    lengths: Float[Array, " steps"],
    y: Float[Array, " m"],
) -> AffineStep:
    """The steps of a linear model, all expanded around the state y."""
    advance = partial(step, equation, scheme, params)
    no_noise = jnp.zeros(equation.noise_dim, y.dtype)

    def expand(t: Array, length: Array) -> AffineStep:
        state_slope, noise_slope = jax.jacfwd(advance, (2, 3))(t, length, y, no_noise)
        return AffineStep(advance(t, length, y, no_noise) - y, state_slope, noise_slope)

    return jax.vmap(expand)(times, lengths)


def lowest_hurst(
    equation: Equation,
    scheme: str,
    params: ParamValues,
    t: float,
    states: Float[ArrayLike, "k m"],
    *,
    adaptive: bool = False,
) -> float:
    """The H above which `scheme` converges, judged from the diffusion near concrete `states`.

    It refuses a lower H in `params`, which may hold one for each regime.

    With one step for each substep, state-dependent noise needs an order above 1/H - 1. The
    `adaptive` steps of "rk4" follow the noise's own flow, which lifts that limit (Doss, Sussmann).
    Noise fields that do not commute need H > 1/4: below it piecewise linear noise has no limit.
    """
    if equation.additive:
        return 0.0
    bound = 0.0 if adaptive and scheme == "rk4" else 1 / (ORDERS[scheme] + 1)
    if bound < 0.25 and equation.noise_dim > 1:
        arrays = {name: jnp.asarray(value) for name, value in params.items()}
        if not _commutes(equation, arrays, t, jnp.asarray(states, dtype=float)):
            bound = 0.25
    if (hurst := float(np.min(params["hurst"]))) <= bound:
        remedy = (
            "Transform the state so that its noise is additive (a logarithm, for prices)."
            if scheme == DEFAULT_SCHEME
            else Fault("use", "Use {option}.", option=Option("scheme", DEFAULT_SCHEME))
        )
        template = (
            "With this state-dependent noise the scheme {scheme!r} converges only for "
            "hurst > {bound:.3g}, not {hurst:g}. {remedy}"
        )
        fields = {"scheme": scheme, "bound": bound, "hurst": hurst, "remedy": remedy}
        raise InputError(Fault("too-rough", template, **fields))
    return bound


def check_hurst(
    equation: Equation,
    scheme: str,
    params: ParamValues,
    t: float,
    states: Float[ArrayLike, "k m"],
    *,
    adaptive: bool = False,
) -> None:
    """The refusal alone, which for most H needs no look at the diffusion."""
    if np.min(params["hurst"]) <= max(0.25, 1 / (ORDERS[scheme] + 1)):
        lowest_hurst(equation, scheme, params, t, states, adaptive=adaptive)


def _commutes(equation: Equation, params: Params, t: float, states: Float[Array, "k m"]) -> bool:
    def brackets(y: Float[Array, " m"]) -> tuple[Float[Array, "m d d"], Float[Array, "m d d"]]:
        fields = equation.diffusion(t, y, params)
        slopes = jax.jacfwd(equation.diffusion, argnums=1)(t, y, params)
        along = jnp.einsum("iak,kb->iab", slopes, fields)
        size = jnp.einsum("iak,kb->iab", abs(slopes), abs(fields))
        return along - along.swapaxes(1, 2), size + size.swapaxes(1, 2)

    # A bracket can vanish at one special point, such as the origin.
    nearby = states + 0.1 * (1 + abs(states)) * jnp.cos(1.0 + jnp.arange(equation.dim))[None, :]
    bracket, size = jax.vmap(brackets)(jnp.concatenate([states, nearby]))
    return not bool(jnp.any(abs(bracket) > jnp.finfo(size.dtype).eps ** 0.5 * size))
