"""Checked data, for tests of the layers below the public functions."""

from fracjax._data.measurement import Measurement
from fracjax._data.recording import record
from fracjax._data.screening import usable


def observe(equation, data, dt, times):
    return usable(equation, record(equation, data, dt, times, Measurement()), partial=True)
