"""A vectorised simulator of recurrent events."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from eejax.data.tables.arguments import Numbers, TableLike
from eejax.data.tables.table import to_pandas
from eejax.eventdata.events import EventData
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, few, require_choice, require_count, require_memory

Seed: TypeAlias = int | np.random.Generator | None

Frailty: TypeAlias = Literal["gamma", "lognormal"]
Rate: TypeAlias = Numbers | Callable[[NDArray, pd.DataFrame], Numbers]

OWN_COLUMNS = ("id", "start", "stop", "event", "type", "death")


def draw_frailty(
    rng: np.random.Generator, n: int, variance: float, family: Frailty = "gamma"
) -> NDArray:
    """Positive, with mean 1."""
    require_choice("frailty", family, get_args(Frailty))
    if not variance >= 0:
        raise DataError(f"frailty_variance must be zero or more; got {variance!r}.")
    if variance == 0:
        return np.ones(n)
    if family == "gamma":
        return rng.gamma(1 / variance, variance, n)
    log_variance = np.log1p(variance)
    return rng.lognormal(-log_variance / 2, np.sqrt(log_variance), n)


def poisson_times(rng: np.random.Generator, rate: NDArray, end: NDArray) -> tuple[NDArray, NDArray]:
    """The subjects and times of Poisson processes with constant rates on (0, end]."""
    require_memory(20 * np.sum(rate * end), "So many simulated events", "Lower the rate")
    subject = np.repeat(np.arange(len(end)), rng.poisson(rate * end))
    return subject, end[subject] * (1 - rng.random(len(subject)))


def _per_subject(value: Numbers, n: int, argument: str) -> NDArray:
    values = np.asarray(value, np.float64)
    if values.shape not in ((), (n,)) or not (values >= 0).all():
        raise DataError(f"{argument} must be one number, or one per subject, and not negative.")
    return np.broadcast_to(values, n)


def recurrent_events(
    subjects: TableLike | int,
    rate: Rate | Mapping[Any, Rate],
    *,
    end: Numbers,
    max_rate: Numbers | None = None,
    frailty_variance: float = 0.0,
    frailty: Frailty = "gamma",
    death: Numbers | None = None,
    seed: Seed = None,
) -> pd.DataFrame:
    """Draw events at intensity frailty_i * rate(t, covariates_i), by thinning.

    Args:
        subjects: A table of covariates with one row per subject, or a number of subjects.
        rate: A number, one per subject, or `rate(t, rows)`, where `t` is an array and `rows` holds
            the matching rows of `subjects`. For several event types, a dict of these.
        end: The censoring time: a number, or one per subject.
        max_rate: An upper bound on a rate function: a number, or one per subject.
        frailty_variance: Of a random factor with mean 1 that all of a subject's events share.
        frailty: `"gamma"` or `"lognormal"`.
        death: Each subject's time of death, which ends follow-up.
        seed: An integer or a NumPy generator.

    Returns:
        A table for `EventData.from_intervals`: `id`, `start`, `stop`, `event`, the covariates, and
        where they apply `type` and `death`.

    Example:
        >>> people = pd.DataFrame({"dose": [0.0, 1.0]})
        >>> table = ee.simulate.recurrent_events(
        ...     people, lambda t, rows: t * np.exp(-rows["dose"]), end=3, max_rate=3, seed=1
        ... )
        >>> table.head(3).round(2)
           id  start  stop  event  dose
        0   1   0.00  0.83      1   0.0
        1   1   0.83  2.16      1   0.0
        2   1   2.16  2.17      1   0.0
    """
    if isinstance(subjects, int | np.integer):
        require_count("subjects", subjects)
        subjects = pd.DataFrame(index=pd.RangeIndex(subjects))
    people, rng = to_pandas(subjects).reset_index(drop=True), np.random.default_rng(seed)
    if clashing := [name for name in OWN_COLUMNS if name in people.columns]:
        raise DataError(f"The simulator writes the column {few(clashing)} itself. Rename it.")
    n = len(people)
    end = _per_subject(end, n, "end")
    dies = np.full(n, np.inf) if death is None else _per_subject(death, n, "death")
    last = np.minimum(end, dies)
    if not np.isfinite(last).all():
        raise DataError("end must be finite.")
    factor = draw_frailty(rng, n, frailty_variance, frailty)
    rates = rate if isinstance(rate, Mapping) else {None: rate}
    drawn = [
        _events_of_one_type(rng, people, own, max_rate, factor, last) for own in rates.values()
    ]

    subject = np.concatenate([*(own for own, _ in drawn), np.arange(n)])
    stop = np.concatenate([*(time for _, time in drawn), last])
    kind = np.repeat(np.arange(len(drawn) + 1), [*(len(own) for own, _ in drawn), n])
    order = np.lexsort((stop, subject))
    subject, stop, kind = subject[order], stop[order], kind[order]
    start = np.where(np.diff(subject, prepend=-1) == 0, np.roll(stop, 1), 0.0)
    columns = {"id": subject + 1, "start": start, "stop": stop, "event": 1 * (kind < len(drawn))}
    if isinstance(rate, Mapping):
        columns["type"] = np.array([*rates, None], dtype=object)[kind]
    if death is not None:
        columns["death"] = 1 * ((kind == len(drawn)) & (dies <= end)[subject])
    return pd.DataFrame(columns | {name: x.array.take(subject) for name, x in people.items()})


def read_simulated(
    table: pd.DataFrame, event_type: str | None = None, *, per_type: bool = False
) -> EventData:
    """The events in a table that `recurrent_events` wrote."""
    return EventData.from_intervals(
        table,
        id="id",
        start="start",
        stop="stop",
        event="event",
        event_type=event_type,
        terminal="death" if "death" in table else None,
        per_type=per_type,
    )


def _events_of_one_type(
    rng: np.random.Generator,
    people: pd.DataFrame,
    rate: Rate,
    max_rate: Numbers | None,
    factor: NDArray,
    end: NDArray,
) -> tuple[NDArray, NDArray]:
    """Their subjects and times. A rate function thins a Poisson process at `max_rate`."""
    if not callable(rate):
        return poisson_times(rng, factor * _per_subject(rate, len(end), "rate"), end)
    if max_rate is None:
        raise DataError("A rate function needs max_rate=, an upper bound on its values.")
    bound = _per_subject(max_rate, len(end), "max_rate")
    subject, time = poisson_times(rng, factor * bound, end)
    values = np.asarray(rate(time, people.iloc[subject].reset_index(drop=True)), np.float64)
    if not np.all((values >= 0) & (values <= bound[subject] * (1 + 1e-12))):
        raise DataError(
            f"The rate must lie between 0 and max_rate, but ranges from {np.min(values):.4g} to "
            f"{np.max(values):.4g}."
        )
    kept = rng.random(len(time)) * bound[subject] < values
    return subject[kept], time[kept]
