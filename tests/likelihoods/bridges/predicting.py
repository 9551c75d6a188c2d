"""An estimator's predictions at given parameters, as `Fit.predict` asks for them."""

import jax
import numpy as np

from fracjax._data.measurement import Measurement
from fracjax._data.recording import record
from fracjax._data.screening import keep
from fracjax._fitting.options import Options
from fracjax._likelihoods.select import full_estimator
from fracjax._results.laws import HostLaw


def predicted(model, params, paths, steps, dt=None, times=None, **measured):
    """A function that reads the laws of all paths' rows, end to end, for the first coordinate."""
    equation = model._equation
    how = Measurement.of(equation, noise="noise" in params, **measured)
    recording = record(equation, paths, dt, times, how)
    rows = keep(recording, recording.path >= 0, 0)[0]
    estimator = full_estimator(equation, how)(equation, "full", Options())
    law = HostLaw.of(estimator.predict(params, rows, steps, jax.random.key(0)), "float64")
    values = np.resize(rows.values, law.read("mean").shape)

    def read(name, *arguments):
        arguments = (values,) if name in ("cdf", "logpdf") else arguments
        return law.read(name, *arguments)[: len(rows.values), 0]

    return read
