"""Screening a batch whose data sets share their times and have no missing value.

That is the usual large batch. One data set then stands for all in everything but the values, and
the other arrays are views of its own, so checking and packing cost almost nothing for each.
"""

from dataclasses import replace

import numpy as np

from fracjax._core.arrays import is_shared, shared
from fracjax._data.recording import Recording
from fracjax._data.screening import Screened, screen
from fracjax._model.equation import Equation


def screen_batch(equation: Equation, recording: Recording, *, partial: bool) -> Screened:
    """What `screen` gives, by way of the first data set if the batch is regular."""
    if _is_regular(equation, recording):
        one, faults, remarks = screen(equation, recording.take(slice(1)), partial=partial)
        if not faults and not remarks and one.length[0] == recording.values.shape[1]:
            axis = {name: getattr(one, name) for name in ("elapsed", "first", "source")}
            views = shared(axis, len(recording))
            observations = replace(one, values=recording.values, recording=recording, **views)
            return Screened(observations, {}, [])
    return screen(equation, recording, partial=partial)


def _is_regular(equation: Equation, recording: Recording) -> bool:
    """Whether the times are shared, and no check of the values could fail."""
    one_axis = all(map(is_shared, (recording.elapsed, recording.path, recording.clocks)))
    if not one_axis or recording.errors is not None or recording.covariates or equation.signed:
        return False
    lowest, highest = recording.values.min(), recording.values.max()
    return bool((0 if equation.positive_state else -np.inf) < lowest and highest < np.inf)
