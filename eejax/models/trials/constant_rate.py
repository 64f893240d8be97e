"""Whether a regression of counts is misled by a rate that changes with time.

It is if follow-up also depends on its terms: those who leave early then seem to have another rate.
"""

import numpy as np
from scipy import special

from eejax.models.trials.count_model import CountModel
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import few, warn
from eejax.runtime.padding import pad
from eejax.solvers.matrices import invert, whitening
from eejax.solvers.solution import Solution

PERIODS, FEWEST_EVENTS = 8, 10  # the most periods, and the events that each should have
LEVEL = 1e-3  # of each test; an alarm needs all of them
LARGE_SHIFT = 0.5  # in standard errors, which takes a test's level from 5% to 8%


@np.errstate(all="ignore")
def warn_of_changing_rate(model: CountModel, solution: Solution, remedy: str) -> tuple[str, ...]:
    """Returns the warning, if there is one, as a note for the summary."""
    if model.records.untimed or not model.design.names:
        return ()
    events, time = _by_period(model)
    data, count, w = model.data, len(events), model.sample.weights
    shares = time / time.sum(axis=1, keepdims=True)
    log_means = data.design[:count] @ solution.theta[: len(model.uncentring)] + data.offset[:count]
    expected = np.exp(log_means)[:, None] * shares
    # Within subjects, the rate does not fall when the frail leave. Between them, it does not rise
    # when an event ends follow-up. A real change shows in both.
    within = events - events.sum(axis=1, keepdims=True) * shares
    between = events - expected
    between -= np.outer(between.sum(axis=1), w @ expected / np.sum(w @ expected))
    if events.shape[1] < 2 or not all(_is_clear(model, x) for x in (within, between)):
        return ()
    factors = (w @ events) / (w @ expected)
    moved = _moved(model, solution, np.log(shares @ factors))
    if not moved.any():
        return ()
    warn(
        note := f"The rate is not constant: over follow-up it goes from {factors[0]:.2g} to "
        f"{factors[-1]:.2g} times that of the model. The time at risk also depends on the terms, "
        f"which biases the ratio of {few(np.array(model.design.names)[moved])}. {remedy}"
    )
    return (note,)


def _by_period(model: CountModel) -> tuple[NDArray, NDArray]:
    """(subjects, periods) events and time at risk, in periods that have equally many events."""
    records, count = model.records, len(model.table)
    times, intervals = records.events.time, records.intervals
    periods = int(np.clip(len(times) // FEWEST_EVENTS, 1, PERIODS))
    cuts = np.unique(np.quantile(times, np.arange(1, periods) / periods, method="lower"))
    cuts = cuts[cuts < times.max()]
    cells = records.event_subject * (len(cuts) + 1) + np.searchsorted(cuts, times)
    events = np.bincount(cells, minlength=count * (len(cuts) + 1)).reshape(count, -1)
    until = [
        np.bincount(
            intervals.subject, np.clip(x, intervals.start, intervals.stop) - intervals.start
        )
        for x in (*cuts, np.inf)
    ]
    return events, np.diff(until, axis=0, prepend=0).T


def _is_clear(model: CountModel, residuals: NDArray) -> bool:
    """The robust score test that each period's residuals have mean 0."""
    sample = model.sample
    scores = np.array([np.bincount(sample.codes, sample.weights * x) for x in residuals.T])
    totals = whitening(scores @ scores.T) @ scores.sum(axis=1)
    return bool(special.chdtrc(len(totals), totals @ totals) < LEVEL)


def _moved(model: CountModel, solution: Solution, log_factors: NDArray) -> NDArray:
    """The terms that these additions to the offset move far, and by more than chance."""
    data, size = model.data, len(model.uncentring)
    changed = data._replace(offset=data.offset + pad(log_factors, len(data.offset)))
    _, jacobian, scores = solution.system._replace(data=changed).derivatives(solution.theta)
    before, after = (
        np.asarray(invert(-slope[:size, :size]).matrix @ own[:size])[1:]
        for slope, own in ((solution.jacobian, solution.scores.T), (jacobian, scores))
    )
    shift = np.abs(after.sum(axis=1))  # Newton's step
    error, noise = (np.linalg.norm(x, axis=1) for x in (before, after - before))
    return (shift > LARGE_SHIFT * error) & (shift > -special.ndtri(LEVEL / 10) * noise)
