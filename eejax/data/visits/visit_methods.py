"""The ways to treat covariates that are measured only at visits, and the paths between them."""

import dataclasses
import math
import numbers
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from eejax.data.tables.arguments import FormulaSpec
from eejax.data.tables.distinct import copies
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, require_choice
from eejax.runtime.layouts import PolynomialWeights, RiskSets
from eejax.runtime.padding import pad

Shape: TypeAlias = Literal["epanechnikov", "uniform", "gaussian"]
BandwidthRule: TypeAlias = Literal["covariate_cv", "likelihood_cv"]
STEP_IN_SD = 0.5  # the most that a covariate changes along one piece of an interpolated path
SHORTEST_SLOPE = 2e-5  # of the period; the parabolas of a shorter piece would cancel in the sums
NODES = np.array([0.0, 0.5, 1.0])
SHARES = np.array([1.0, 4.0, 1.0]) / 6  # Simpson's rule


@dataclasses.dataclass(frozen=True)
class Kernel:
    """Average over the risk set by smoothing all subjects' regular visits.

    E_t[f] = sum_j K((t - u_j) / b) f_j / sum_j K((t - u_j) / b), over visits at 0 < u_j <= tau,
    with t clamped to [b, tau - b].

    Args:
        bandwidth: b, or the rule that chooses it: `"covariate_cv"` (leave one subject out of the
            smoothed covariates) or `"likelihood_cv"` (ten folds; proportional rates only).
        shape: `"epanechnikov"` or `"uniform"` on [-b, b], or `"gaussian"` with quartiles at b / 4.
        visit_model: A formula for V, if regular visits come at a rate proportional to
            exp(gamma'V). Each is then weighted by exp(-gamma'V). A term that changes is taken at
            the subject's previous regular visit. By default, visits that clearly depend on the
            model's terms are refused; `"1"` weights them all alike even so.

    Example:
        >>> ee.fit_rates(visit_events, multiplicative="x", covariates=ee.Kernel(2.0)).bandwidth
        2.0
    """

    bandwidth: float | BandwidthRule = "covariate_cv"
    shape: Shape = "epanechnikov"
    visit_model: FormulaSpec | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        require_choice("shape", self.shape, get_args(Shape))
        if isinstance(self.bandwidth, str):
            require_choice("bandwidth", self.bandwidth, get_args(BandwidthRule))
        elif not isinstance(self.bandwidth, numbers.Real) or not 0 < self.bandwidth < math.inf:
            raise DataError(f"bandwidth must be a positive number; got {self.bandwidth!r}.")


@dataclasses.dataclass(frozen=True)
class CarryForward:
    """Use each subject's latest measurement at or before t.

    If the events have no values of their own, as with laboratory tests at visits, a value holds
    from just after its visit up to and including the next, as with R's tmerge. The coefficient is
    then that of the latest value, not of the current one.

    Args:
        regular_only: Do not carry forward what was measured only because of an event.

    Example:
        >>> fit = ee.fit_rates(visit_events, multiplicative="x", covariates=ee.CarryForward())
        >>> fit.params.round(2).to_dict()
        {'x': 0.58}
    """

    regular_only: bool = False


@dataclasses.dataclass(frozen=True)
class Interpolate:
    """Join each subject's measurements by straight lines, constant before and after them.

    Example:
        >>> fit = ee.fit_rates(visit_events, additive="z", covariates=ee.Interpolate())
        >>> fit.params.round(2).to_dict()
        {'add(z)': 0.05}
    """


VisitMethod: TypeAlias = Kernel | CarryForward | Interpolate


class CovariatePaths(NamedTuple):
    """Rows that stand for a span's covariates over [begin, end)."""

    interval: NDArray
    raw: NDArray
    begin: NDArray
    end: NDArray
    share: NDArray  # a row's mean weight over its piece
    # A row's weight is 1, or where `height` is not 0, height * (t - roots[0]) * (t - roots[1]).
    height: NDArray
    roots: NDArray

    def select(self, kept: NDArray) -> "CovariatePaths":
        return CovariatePaths(*(part[kept] for part in self))

    def weights(self, sets: RiskSets, time: NDArray) -> PolynomialWeights:
        size, middle = len(sets.end), np.median(time)
        low, high = (self.roots - middle).T
        coefficients = self.height[:, None] * np.column_stack(
            [low * high, -low - high, np.ones_like(low)]
        )
        coefficients[self.height == 0, 0] = 1.0
        powers = pad((time - middle)[:, None] ** np.arange(1, 3), len(sets.width))
        return PolynomialWeights(
            pieces=sets,
            row=None,
            coefficients=pad(coefficients, size),
            powers=powers,
            rows=np.zeros(size, np.int8),
        )


def _constant(interval: NDArray, raw: NDArray, begin: NDArray, end: NDArray) -> CovariatePaths:
    count = len(interval)
    return CovariatePaths(
        interval=interval,
        raw=raw,
        begin=begin,
        end=end,
        share=np.ones(count),
        height=np.zeros(count),
        roots=np.zeros((count, 2)),
    )


def carry_forward(interval: NDArray, time: NDArray, raw: NDArray) -> CovariatePaths:
    following = np.append(np.where(np.diff(interval) == 0, time[1:], np.inf), np.inf)
    return _constant(interval, raw, time, following)


def interpolate(interval: NDArray, time: NDArray, raw: NDArray) -> CovariatePaths:
    """Straight lines between measurements, at a cost that follows the measurements alone.

    A short piece of a sloping path becomes three rows, at its ends and middle. Weights that are
    parabolas in time then interpolate any function of the covariates between those points.
    """
    level = carry_forward(interval, time, raw)
    change = np.diff(raw, axis=0, append=raw[-1:]) * np.isfinite(level.end)[:, None]
    spread = raw.std(axis=0)
    distance = np.max(np.abs(change) / np.where(spread > 0, spread, 1), axis=1)
    steps = np.ceil(distance / STEP_IN_SD).astype(np.intp)

    parent, rank = copies(steps)
    length = (level.end - time)[parent] / steps[parent]
    begin = time[parent] + rank * length
    end = np.where(rank + 1 == steps[parent], level.end[parent], time[parent] + (rank + 1) * length)

    def values_at(node: float) -> NDArray:
        return raw[parent] + change[parent] * ((rank + node) / steps[parent])[:, None]

    opens, steep = np.append(True, np.diff(interval) != 0), length < SHORTEST_SLOPE * np.ptp(time)
    sloping = _constant(interval[parent], values_at(0.0), begin, end)
    selected = [
        (level, steps == 0),
        (_constant(interval, raw, time - np.inf, time), opens),
        (sloping, steep),
    ]
    for number, (node, share) in enumerate(zip(NODES, SHARES, strict=True)):
        others = np.delete(NODES, number)
        at_node = sloping._replace(
            raw=values_at(node),
            share=np.full(len(parent), share),
            height=1 / (np.prod(node - others) * length**2),
            roots=begin[:, None] + np.outer(length, others),
        )
        selected.append((at_node, ~steep))
    parts = [pieces.select(kept) for pieces, kept in selected]
    return CovariatePaths(*map(np.concatenate, zip(*parts, strict=True)))
