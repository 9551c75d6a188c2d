"""Whether a data set can carry the parameters at all."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from fracjax._core.arrays import AnyArray, namespace, take
from fracjax._core.errors import InputError
from fracjax._core.faults import Fault, Phrase
from fracjax._core.limits import check_array
from fracjax._data.observations import Observations
from fracjax._data.statistics import Statistics, paths_of, statistics, summarise
from fracjax._model.layout import Layout

NOISY_CHANGES = 5e-8, 1e9
"""The typical changes with which float32 can estimate a measurement noise. The information on its
variance goes like their fourth power."""


class Defects(NamedTuple):
    """What makes each data set unusable."""

    too_few: Bool[AnyArray, " sets"]
    constant: Bool[AnyArray, "sets k"]
    no_moves: Bool[AnyArray, " sets"]
    straight: Bool[AnyArray, " sets"]
    blurred: Bool[AnyArray, " sets"]
    """Whether rounding takes more than a hundredth of a typical change."""
    overflows: Bool[AnyArray, " sets"]
    """Whether the information on the measurement noise is past the range of the precision."""

    @property
    def any(self) -> Bool[AnyArray, " sets"]:
        """Whether there is any."""
        whole = self.too_few | self.no_moves | self.straight | self.blurred | self.overflows
        return whole | self.constant.any(axis=1)


def defects(
    found: Statistics, count: Int[AnyArray, " sets"], layout: Layout, dtype: str
) -> Defects:
    """The defects of data sets of `count` values, for these parameters in this precision."""
    least, most = NOISY_CHANGES
    in_range = namespace(found).all((found.typical > least) & (found.typical < most), axis=1)
    return Defects(
        too_few=count <= layout.size,
        constant=found.typical == 0,
        no_moves=found.moves == 0,
        straight=(found.moves > 1) & found.straight,
        blurred=(np.finfo(dtype).eps * found.level > 0.01 * found.typical).any(axis=1),
        overflows=~in_range & (dtype == "float32" and bool(layout.squared.any())),
    )


def unusable(observations: Observations, layout: Layout, dtype: str) -> dict[int, str]:
    """Why a data set cannot carry these parameters in this precision, for those that cannot."""
    count, width, faults = observations.count, observations.values.shape[2], {}
    if len(suspects := np.flatnonzero(defects(statistics(observations), count, layout, dtype).any)):
        # A device may have rounded the data, so the cause is found from the numbers as given.
        exact = summarise(None, paths_of(observations.take(suspects)))
        found = defects(exact, count[suspects], layout, dtype)
        for place, number in enumerate(suspects.tolist()):
            faults[number] = _sentence(take(found, place), count[number], layout.size, dtype)
    for length in np.unique(observations.length):
        try:
            remedy = "Fix some parameters or thin the data"
            check_array(4 * length * width * (layout.size + 1), "This fit", remedy)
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
    if not found.blurred:
        return (
            "The data's units are too small or too large to estimate a measurement noise in "
            "float32. Rescale them so that their changes are nearer to 1, or use float64."
        )
    return Fault(
        "blurred_by_precision",
        "The data's changes are too small against their level for {dtype}. Subtract a constant "
        "from them{more}.",
        dtype=dtype,
        more=Phrase(", or use float64" * (dtype != "float64"), ""),
    )
