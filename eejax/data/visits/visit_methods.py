"""The ways to treat covariates that are measured only at visits."""

import dataclasses
import math
import numbers
from typing import Literal, TypeAlias, get_args

from eejax.data.tables.arguments import FormulaSpec
from eejax.runtime.errors import DataError, require_choice

Shape: TypeAlias = Literal["epanechnikov", "uniform", "gaussian"]
BandwidthRule: TypeAlias = Literal["covariate_cv", "likelihood_cv"]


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
