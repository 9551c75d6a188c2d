"""One step of the equation, with the noise taken as linear in time within the step."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from fracjax._core.errors import InputError, unknown
from fracjax._model.equation import Equation, Params

ORDERS = {"euler": 1, "heun": 2, "rk4": 4}
DEFAULT_SCHEME = "rk4"

RK4_STAGES = ((0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6))
"""How far into the step each stage looks, and its weight."""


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

    `rolled` runs the stages of "rk4" as a loop. Under nested derivatives that compiles in half
    the time.
    """

    def change(fraction: Float[ArrayLike, ""], state: Float[Array, " m"]) -> Float[Array, " m"]:
        time = t + fraction * length
        # A product and a sum fuse with their neighbours, where a tiny matrix product would not.
        push = jnp.sum(equation.diffusion(time, state, params) * increment[None, :], axis=1)
        return equation.drift(time, state, params) * length + push

    def stage(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, None]:
        (last, total), (fraction, weight) = carry, row
        latest = change(fraction, y + fraction * last)
        return (latest, total + weight * latest), None

    if rolled and scheme == "rk4":
        fractions, weights = jnp.asarray(RK4_STAGES, y.dtype)
        return y + jax.lax.scan(stage, (jnp.zeros_like(y),) * 2, (fractions, weights))[0][1]
    first = change(0.0, y)
    if scheme == "euler":
        return y + first
    if scheme == "heun":
        return y + (first + change(1.0, y + first)) / 2
    second = change(0.5, y + first / 2)
    third = change(0.5, y + second / 2)
    return y + (first + 2 * (second + third) + change(1.0, y + third)) / 6


def lowest_hurst(
    equation: Equation, scheme: str, params: Params, t: float, states: Float[ArrayLike, "k m"]
) -> float:
    """The H above which `scheme` converges, judged from the diffusion near concrete `states`.

    State-dependent noise needs an order above 1/H - 1. Noise fields that do not commute also
    need H > 1/4, below which piecewise linear approximations have no limit.
    """
    if equation.additive:
        return 0.0
    bound = 1 / (ORDERS[scheme] + 1)
    if bound < 0.25 and equation.noise_dim > 1:
        states = jnp.asarray(states, dtype=float)
        if not _commutes(equation, params, t, states):
            return 0.25
    return bound


def check_hurst(
    equation: Equation, scheme: str, params: Params, t: float, states: Float[ArrayLike, "k m"]
) -> None:
    """Refuse a concrete H at which `scheme` would not converge."""
    hurst = float(params["hurst"])
    if hurst > max(0.25, 1 / (ORDERS[scheme] + 1)):
        return
    bound = lowest_hurst(equation, scheme, params, t, states)
    if hurst <= bound:
        remedy = (
            "Transform the state so that its noise is additive (a logarithm, for prices)."
            if scheme == DEFAULT_SCHEME
            else f"Use scheme={DEFAULT_SCHEME!r}."
        )
        raise InputError(
            f"With this state-dependent noise the scheme {scheme!r} converges only for "
            f"hurst > {bound:.3g}, not {hurst:g}. {remedy}"
        )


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
