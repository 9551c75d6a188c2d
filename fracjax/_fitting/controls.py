"""The settings of a search that can change without a new compilation."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from fracjax._core.arrays import AnyArray, epsilon, namespace, real_type
from fracjax._model.layout import Layout

UNLIMITED = 2**30
"""A number of iterations that is never reached."""


class Controls(NamedTuple):
    """The settings for one data set. θ may be padded with slots that never move."""

    key: UInt32[Array, " 2"]
    box: Float[Array, "2 p"]
    """The lower and upper bounds of θ."""
    reach: Float[Array, " p"]
    """The longest step in each coordinate."""
    is_hurst: Bool[Array, " p"]
    restarts: Float[Array, "2 p"]
    """Starting values with a rough and with a smooth H, for the search for a rival."""
    size: Int[Array, ""]
    """The length of θ without its padding."""
    n_values: Float[Array, ""]
    """The number of observed values."""
    common: Bool[Array, ""]
    """Whether every iteration uses the same random numbers, so that values can be compared."""
    iterations: Int[Array, ""]
    """The most that one search may take."""
    tolerance: Float[Array, ""]
    """The squared distance from the maximum, in standard errors, at which a search ends."""
    ridge: Float[Array, ""]
    """The least that the scaled information is taken to hold in any direction."""
    gain: Float[Array, ""]
    """The share of the optimizer's update that is taken."""
    hold: Float[Array, ""]
    """The iteration after which the gain decays."""
    seeks_rival: Bool[Array, ""]
    preferred: Bool[Array, ""]
    """Whether the user chose the first maximum, by a start in H or by an optimizer."""
    spacing: Float[Array, ""]
    """The step of the gradient's differences, in standard errors. With 0 none are taken."""


def default_tolerance() -> float:
    """A hundredth of a standard error, squared; somewhat more in float32."""
    return max(1e-4, 1e4 * epsilon())


def default_spacing() -> float:
    """A step that balances a forward difference's truncation error against its rounding error."""
    return max(1e-3, 100 * epsilon() ** 0.5)


def make_controls(
    layout: Layout,
    slots: int,
    *,
    key: UInt32[AnyArray, " 2"],
    box: Float[AnyArray, "*#sets 2 p"],
    count: Int[AnyArray, "*sets"],
    restarts: Float[AnyArray, "*sets 2 p"] | None = None,
    common: bool = True,
    iterations: int = UNLIMITED,
    tolerance: float = 0.0,
    ridge: float | None = None,
    gain: float = 1.0,
    hold: float = np.inf,
    preferred: bool = False,
    spacing: float = 0.0,
) -> Controls:
    """Controls with the leading axes of `count`. A rival is sought if there are `restarts`."""
    sets, real = np.shape(count), real_type()

    def each(value: ArrayLike, dtype: np.dtype | type = real) -> Array:
        xp = namespace(value)
        return xp.broadcast_to(xp.asarray(value, dtype), sets)

    def vectors(value: AnyArray, rank: int, filler: float = 0.0) -> Array:
        xp, padding = namespace(value), [(0, 0)] * (value.ndim - 1) + [(0, slots - layout.size)]
        value = xp.pad(value, padding, constant_values=filler)
        value = value if value.dtype == bool else value.astype(real)
        return xp.broadcast_to(value, sets + value.shape[-rank:])

    return Controls(
        key=namespace(key).broadcast_to(key, (*sets, 2)),
        box=vectors(box, 2),
        reach=vectors(layout.reach(), 1, filler=1.0),
        is_hurst=vectors(layout.is_hurst, 1),
        restarts=vectors(np.zeros((2, layout.size)) if restarts is None else restarts, 2),
        size=each(layout.size, np.int32),
        n_values=each(namespace(count).maximum(count, 1)),
        common=each(common, bool),
        iterations=each(iterations, np.int32),
        tolerance=each(tolerance),
        ridge=each(max(1e-11, 30 * epsilon()) if ridge is None else ridge),
        gain=each(gain),
        hold=each(hold),
        seeks_rival=each(restarts is not None, bool),
        preferred=each(preferred, bool),
        spacing=each(spacing),
    )
