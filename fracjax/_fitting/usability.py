"""Whether a data set can carry the parameters at all."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from fracjax._core.arrays import AnyArray
from fracjax._core.errors import InputError
from fracjax._core.faults import Fault, Phrase
from fracjax._core.limits import check_array
from fracjax._data.observations import Observations
from fracjax._model.guesses import Moves


class Defects(NamedTuple):
    """What makes each data set unusable."""

    too_few: Bool[AnyArray, " sets"]
    constant: Bool[AnyArray, "sets k"]
    no_moves: Bool[AnyArray, " sets"]
    straight: Bool[AnyArray, " sets"]
    blurred: Bool[AnyArray, " sets"]
    """Whether rounding takes more than a hundredth of a typical change."""

    @property
    def any(self) -> Bool[AnyArray, " sets"]:
        """Whether there is any."""
        return (
            self.too_few | self.constant.any(axis=1) | self.no_moves | self.straight | self.blurred
        )


def defects(moves: Moves, count: Int[AnyArray, " sets"], free: int, dtype: str) -> Defects:
    """The defects of data sets of `count` values, for `free` parameters in this precision."""
    xp, (before, after, steps, real) = moves.xp, moves
    with np.errstate(all="ignore"):
        changes = after - before
        typical = xp.sqrt(moves.mean(changes**2))[:, 0]
        level = xp.where(real, abs(after), 0.0).max(axis=1)
        speeds = changes / steps
        fastest = xp.where(real, speeds, -xp.inf).max(axis=1)
        spread = fastest - xp.where(real, speeds, xp.inf).min(axis=1)
        rounding = 8 * np.finfo(level.dtype).eps * level / steps.min(axis=1) + 1e-9 * abs(fastest)
    moved = real.sum(axis=(1, 2))
    return Defects(
        too_few=count <= free,
        constant=typical == 0,
        no_moves=moved == 0,
        straight=(moved > 1) & (spread <= rounding).all(axis=1),
        blurred=(np.finfo(dtype).eps * level > 0.01 * typical).any(axis=1),
    )


def unusable(observations: Observations, free: int, dtype: str) -> dict[int, str]:
    """Why a data set cannot carry `free` parameters in this precision, for those that cannot."""
    count, width = observations.count, observations.values.shape[2]
    found = defects(observations.moves, count, free, dtype)
    faults = {
        number: _sentence(Defects(*(mask[number] for mask in found)), count[number], free, dtype)
        for number in np.flatnonzero(found.any).tolist()
    }
    for length in np.unique(observations.length):
        try:
            remedy = "Fix some parameters or thin the data"
            check_array(4 * length * width * (free + 1), "This fit", remedy)
        except InputError as error:
            too_long = np.flatnonzero(observations.length == length).tolist()
            faults |= dict.fromkeys(too_long, str(error))
    return faults


def _sentence(found: Defects, count: int, free: int, dtype: str) -> str:
    """The first defect of one data set."""
    if found.too_few:
        return (
            f"Too few observations: {count} value(s) after the initial one cannot determine "
            f"{free} parameter(s). Give more data, or fix some parameters."
        )
    if found.constant.any():
        column = f"Column {found.constant.argmax()} of the data"
        which = "The series" if len(found.constant) == 1 else column
        return f"{which} is constant, so it says nothing about the noise. Check the column."
    if found.no_moves:
        return "No two neighbouring rows are complete, so there is no starting value for the noise."
    if found.straight:
        return "The series is a straight line, with no noise. Is it the time column?"
    return Fault(
        "blurred_by_precision",
        "The data's changes are too small against their level for {dtype}. Subtract a constant "
        "from them{more}.",
        dtype=dtype,
        more=Phrase(", or use float64" * (dtype != "float64"), ""),
    )
