"""From a fit or a batch to its `Posterior`."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fracjax._core.devices import device_count, device_kind, over_devices
from fracjax._core.errors import ConvergenceWarning, InputError, check_count, warn
from fracjax._core.faults import Fault, Option, joined
from fracjax._core.limits import check_array
from fracjax._core.progress import progress_bar
from fracjax._core.runtime import Key, as_key, precision
from fracjax._core.workers import work_through, worker_count
from fracjax._fitting.problem import Problem
from fracjax._fitting.solutions import Solutions
from fracjax._inference.posterior.given import checked
from fracjax._inference.posterior.prior import Prior
from fracjax._inference.posterior.rows import Found, posteriors
from fracjax._results.posterior import Posterior
from fracjax._results.request import Request
from fracjax._results.source import Many, Single

Task = tuple[np.ndarray, Problem]
"""Some rows of the batch, and their packed problem."""

RESOLUTION = "likelihood", "substeps", "n_paths", "integration_steps"
"""The settings of a fit that decide which program evaluates its likelihood."""

TOGETHER = 2**17
"""About how many draws, over all its rows, a task returns from one CPU device."""


def posterior(
    source: Single | Many,
    messages: Sequence[str] | np.ndarray,
    index: pd.Index | None,
    prior: object,
    draws: int,
    key: Key,
) -> Posterior:
    """The posterior of each row. `messages` are those of the fits, and `index` is a batch's."""
    request, single = source.request, isinstance(source, Single)
    check_method(request.estimator.method)
    given, draws = checked(prior, request.layout, request.constraints), check_count("draws", draws)
    count, size, typed = len(messages), request.layout.size, as_key(key)
    check_array(max(count, 64) * draws * size, "This posterior", "Ask for fewer draws")
    estimates = source.estimates
    whole = Found(
        draws=np.full((count, draws, size), np.nan),
        ess=np.zeros(count),
        log_evidence=np.full(count, np.nan),
        stderr=np.full(count, np.nan),
        faults=[["There is no fit to start from.", message] for message in messages],
        notes=[[] for _ in messages],
    )
    priors: list[tuple[np.ndarray, Prior]] = []

    def work(task: Task, checkpoint: Callable[[], None]) -> None:
        def report(stage: str, evaluated: int) -> None:
            checkpoint()
            bar.update(evaluated * single)

        rows, problem = task[0], replace(task[1], key=typed, report=report)
        with precision(request.dtype), over_devices("rows"):
            chosen = [estimates.peek(row) for row in rows]
            found, own = posteriors(request.estimator, problem, chosen, given, draws)
        with bar.get_lock():
            whole.put(rows, found)
            priors.append((rows, own))
            bar.update(len(rows) * (not single))

    with progress_bar(None, "draws") if single else progress_bar(None, "series", count) as bar:
        for rows, problem in source.problems():
            with precision(request.dtype):
                tasks = list(_tasks(request, rows, problem, estimates, draws))
            work_through(tasks, work, worker_count())
    result = Posterior(request, whole, given, priors, index)
    if len(failed := [row for row, faults in enumerate(whole.faults) if faults]):
        start = f"{len(failed)} of {count} posteriors did not converge. Row {failed[0]}:"
        first = "The posterior did not converge." if single else start
        warn(joined([first, *whole.faults[failed[0]]]), ConvergenceWarning)
    return result


def check_method(method: str) -> None:
    """Refuse a pseudo-likelihood."""
    if method != "full":
        template = (
            "A posterior needs {full}. The objective of {method} is a pseudo-likelihood, which is "
            "no density of the data."
        )
        options = {"full": Option("method", "full"), "method": Option("method", method)}
        raise InputError(Fault("needs_full", template, **options))


def _tasks(
    request: Request, rows: np.ndarray, problem: Problem, estimates: Solutions, draws: int
) -> Iterator[Task]:
    """The rows that have a likelihood, in groups that share its program."""
    estimator = request.estimator
    devices = device_count() * (1 if device_kind() == "cpu" else 16)
    for places, packed in estimator.packing.groups(problem):
        groups = defaultdict(list)
        for place, row in enumerate(rows[places]):
            if (estimate := estimates.peek(row)).loglik is not None:
                groups[*map(estimate.settings.get, RESOLUTION), estimate.exact].append(place)
        size = min(max(TOGETHER * devices // max(draws, 1024), 1), packed.width)
        for group in groups.values():
            for start in range(0, len(group), size):
                chosen = group[start : start + size]
                yield rows[places][chosen], packed.take(chosen)
