"""How a search ended. Compiled code holds an integer, and the sentence is made on request."""

from fracjax._core.faults import Fault, Option

RUNNING = 0
"""Not yet converged. Of a search that has ended, it means that the iterations ran out."""
CONVERGED = 1
STALLED = 2
"""Every step, however short, lowers the objective or overflows."""
NOT_FINITE = 3
"""The objective is not finite at the starting values."""
OUT_OF_TIME = 4
REJECTED = 5
"""The search converged, but a later check does not trust the result."""

_FAULTS = {
    RUNNING: (
        "out_of_iterations",
        "The search did not converge in {count} iterations. Raise {iterations}, or give better "
        "starting values with {init}.",
    ),
    STALLED: (
        "stalled",
        "The search stalled: every step from here lowers the objective or overflows. Give other "
        "starting values with {init}, or check the model.",
    ),
    NOT_FINITE: (
        "not_finite",
        "The objective is not finite at the starting values: the paths overflow, or the diffusion "
        "is singular there. Give better starting values with {init}.",
    ),
    OUT_OF_TIME: ("out_of_time", "The time ran out before the search had converged."),
}


def stop_fault(status: int, iterations: int) -> list[str]:
    """Why a search that ended with this status has not converged. Empty if it has."""
    if status == CONVERGED:
        return []
    code, template = _FAULTS[int(status)]
    options = {name: Option(name) for name in ("iterations", "init")}
    return [Fault(code, template, count=iterations, **options)]
