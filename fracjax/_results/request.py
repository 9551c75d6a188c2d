"""What was asked of `fit` or `fit_batch`, checked. A result keeps it."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import numpy as np
import optax
from jaxtyping import Int

from fracjax._core.devices import prefer_cpu
from fracjax._core.errors import InputError
from fracjax._core.faults import Fault, Option
from fracjax._core.runtime import wrap_key
from fracjax._data.measurement import Measurement
from fracjax._data.observations import Observations
from fracjax._data.recording import Recording
from fracjax._data.regular import screen_batch
from fracjax._data.screening import Screened
from fracjax._fitting.launch import Memory
from fracjax._fitting.options import RECORDED
from fracjax._fitting.problem import Problem, Sets, take
from fracjax._likelihoods.estimator import Estimator
from fracjax._model.constraints import Constraint
from fracjax._model.equation import Equation
from fracjax._model.layout import Layout

PROGRAMS_SHARE = 0.8
"""The share of `memory_gb` that a program may take. The rest is for the data that wait for it."""


@dataclass(frozen=True)
class Request:
    """What to estimate and how. `fixed` and `init` have a leading axis over the data sets."""

    estimator: Estimator
    measurement: Measurement
    constraints: dict[str, Constraint]
    """The range of every parameter, measurement noise included."""
    layout: Layout
    fixed: dict[str, np.ndarray]
    init: dict[str, np.ndarray]
    key: np.ndarray
    """The two words of the random key."""
    dtype: str
    cov_type: str
    optimizer: optax.GradientTransformation | bool | None
    """The user's, or None. A finished result keeps only `True` in its place."""
    batch: int = 1
    memory_gb: float = 1.0
    clusters: Int[np.ndarray, " paths"] | None = None
    """For a single fit, the number of each path's cluster."""

    @property
    def equation(self) -> Equation:
        """The equation of the model."""
        return self.estimator.equation

    @property
    def settings(self) -> dict[str, object]:
        """The choices that every result records."""
        unchosen = dict.fromkeys(RECORDED)
        return {
            "method": self.estimator.method,
            **unchosen,
            "dtype": self.dtype,
            "key": self.key.tolist(),
            "optimizer": "scoring" if self.optimizer is None else "custom",
            "measurement_noise": self.measurement.noise,
            "start": "stationary" if self.measurement.stationary else "first",
            "exposure": self.measurement.exposure,
            "cov_type": self.cov_type,
        }

    def on_its_device(self) -> AbstractContextManager[object]:
        """A block that runs on the CPU if this is one exact fit, unless the user chose a device."""
        return prefer_cpu() if self.batch == 1 and self.estimator.is_sequential else nullcontext()

    def finished(self) -> "Request":
        """The request without what only the search needed, which may not pickle."""
        measurement = replace(self.measurement, errors=None, covariates=None)
        return replace(self, measurement=measurement, optimizer=self.optimizer and True, init={})

    def clustered(self, clusters: Int[np.ndarray, " paths"]) -> "Request":
        """The request for robust errors that count these clusters as independent."""
        if self.estimator.method != "full":
            fields = {"clusters": Option("clusters"), "full": Option("method", "full")}
            raise InputError(Fault("not_honoured", "{clusters} needs {full}.", **fields))
        return replace(self, clusters=clusters, cov_type="robust")

    def alone(self, row: int) -> "Request":
        """The request for one data set of a batch."""
        return replace(self, fixed=take(self.fixed, [row]), init=take(self.init, [row]), batch=1)

    def screen(self, recording: Recording) -> Screened:
        """The rows that the likelihood uses."""
        return screen_batch(self.equation, recording, partial=self.estimator.takes_incomplete_rows)

    def problem(self, sets: Sets, observations: Observations) -> Problem:
        """The problem of these data sets, whose data are `observations`."""
        fixed, init = take((self.fixed, self.init), sets)
        lowest = 0.0 if self.layout.hurst is None else self.lowest_hurst(sets[0], observations[0])
        return Problem(
            equation=self.equation,
            layout=self.layout,
            observations=observations,
            fixed=fixed,
            init=init,
            box=self.layout.box(lowest),
            key=wrap_key(self.key),
            optimizer=None if self.optimizer is True else self.optimizer,
            options=self.estimator.options,
            batch=self.batch,
            memory=Memory(PROGRAMS_SHARE * 1e9 * self.memory_gb),
        )

    def lowest_hurst(self, row: int, observations: Observations) -> float:
        """The H above which the likelihood holds for one row. It refuses a lower fixed one."""
        if self.equation.additive:
            return 0.0
        # A start such as zero can hide that noise fields do not commute.
        params = {name: c.generic for name, c in self.constraints.items()}
        params |= {"hurst": np.array(0.99), **take(self.fixed, row)}
        return self.estimator.lowest_hurst(params, observations)
