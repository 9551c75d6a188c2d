"""From the driver's last state to an `Outcome`, in NumPy or under a trace."""

from jaxtyping import Float

from fracjax._core.arrays import AnyArray, choose, namespace
from fracjax._fitting import driver
from fracjax._fitting.diagnosis import diagnose
from fracjax._fitting.outcome import Outcome
from fracjax._fitting.scoring import summit
from fracjax._fitting.status import CONVERGED, NOT_FINITE, OUT_OF_TIME
from fracjax._model.layout import Layout


def conclude(
    layout: Layout, box: Float[AnyArray, "2 p"], state: driver.State, seeks_rival: bool
) -> Outcome:
    """The outcome of states without padding. One that is not `DONE` has run out of time."""
    xp = namespace(state.phase)
    # A second search that was cut short has not been judged, so the first one stands.
    winner = choose(state.phase == driver.CHALLENGING, state.other, state.search)
    reach = xp.broadcast_to(layout.reach(), winner.theta.shape)
    top = summit(winner, reach)
    status = xp.where(state.phase == driver.DONE, top.status, OUT_OF_TIME)
    status = xp.where(top.status == NOT_FINITE, NOT_FINITE, status).astype(xp.int32)
    observed = (state.observed + state.observed.mT) / 2
    information, measured = winner.at.information, status == CONVERGED
    cov, diagnosis = diagnose(layout, box, top.theta, information, observed, measured)
    rival, rival_cov = summit(state.other, reach), cov
    if seeks_rival:
        rival_cov = diagnose(layout, box, rival.theta, state.other.at.information)[0]
    return Outcome(
        theta=top.theta,
        cov=cov,
        loglik=xp.where(status == NOT_FINITE, xp.nan, top.value),
        status=status,
        iterations=winner.iteration,
        diagnosis=diagnosis,
        rival_theta=rival.theta,
        rival_cov=rival_cov,
        rival_loglik=xp.where(state.distinct, rival.value, xp.nan),
    )
