"""The errors behind limits and tests: the default's, and those of each named correction."""

import dataclasses
import functools
import itertools
from collections.abc import Collection, Iterable
from typing import Literal, TypeAlias

import numpy as np

from eejax.inference.carriers import about_owned_parameters
from eejax.inference.influence import Linearisation
from eejax.inference.leverage import Widened, by_parameter, joint_freedom
from eejax.inference.quantities import Quantity, reads_weights
from eejax.inference.weights import LEAVE_OUT, Draws
from eejax.parallel.scheduling import gather
from eejax.resampling.refit import Refits
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import ConvergenceError, DataError, few, require_memory, warn
from eejax.solvers.broyden import MAX_TOLERANCE_RELAXATION, TOLERANCE
from eejax.solvers.differences import is_differenced
from eejax.solvers.solution import Solution

Correction: TypeAlias = Literal["df", "fay_graubard", "jackknife", "none", "satterthwaite"]

CORRECTIONS = {
    "df": "sandwich times n / (n - p)",
    "fay_graubard": "sandwich with the Fay-Graubard correction",
    "jackknife": "leave-one-cluster-out jackknife",
    "none": "robust (sandwich)",
    "satterthwaite": "sandwich, widened for leverage",
}
# Its refits differ by far less than a standard error.
JACKKNIFE_TOLERANCE = TOLERANCE / MAX_TOLERANCE_RELAXATION
LARGEST_LEVERAGE = 0.75  # Fay and Graubard's bound


def _fay_graubard(uncorrected: Linearisation) -> NDArray:
    solution = uncorrected.solution
    if solution.theta.size == 0:
        raise DataError(
            "The Fay-Graubard correction is for coefficients, and this estimate has none. Use "
            "'jackknife' or 'df'."
        )
    if reads_weights(solution, uncorrected.quantity):
        warn(
            "The Fay-Graubard correction reaches only the part of these errors that comes from "
            "the coefficients. Use 'jackknife' or 'df' to correct all of it."
        )
    leverage = by_parameter(solution.system, solution.theta, solution.inverse)
    scores = solution.scores / np.sqrt(1 - np.minimum(leverage, LARGEST_LEVERAGE))
    return Linearisation(
        dataclasses.replace(solution, scores=scores), uncorrected.quantity
    ).influence()


def leave_one_out(solution: Solution, quantity: Quantity, tolerance: float) -> NDArray:
    """The quantity refitted without each cluster in turn, as (clusters, outputs)."""
    clusters = solution.system.units.clusters
    require_memory(2 * clusters * quantity.size, "The jackknife", "Ask for fewer values")
    job = Refits(solution, quantity, Draws(LEAVE_OUT, seed=0), count=clusters, tolerance=tolerance)
    refits = gather(job, clusters, label="clusters left out")
    return np.where(np.isfinite(refits), refits, np.nan)


@dataclasses.dataclass
class Errors:
    """Errors whose limits take t on fixed degrees of freedom, and whose tests take F."""

    linear: Linearisation  # of the standard errors that are shown
    words: str
    degrees: float = np.inf
    lacking: NDArray | bool = False  # the values that have none

    @property
    def for_limits(self) -> tuple[NDArray, float | NDArray]:
        """The errors, and their degrees of freedom."""
        return np.sqrt(self.linear.variance), self.degrees

    def for_test(self, combinations: NDArray) -> tuple[NDArray, float]:
        """The influence on them, and the degrees of freedom below the line of F."""
        return self.linear.influence(combinations), self.degrees

    @property
    def method(self) -> str:
        if np.isinf(self.degrees):
            return "normal, with no allowance for a small sample"
        return f"t on {self.degrees:,.0f} degrees of freedom"


@dataclasses.dataclass(kw_only=True)
class Satterthwaite(Errors):
    """The default."""

    uncorrected: Linearisation

    @functools.cached_property
    def for_limits(self) -> tuple[NDArray, NDArray]:
        return Widened(self.uncorrected).errors_and_freedom()

    def for_test(self, combinations: NDArray) -> tuple[NDArray, float]:
        return as_hotelling(Widened(self.uncorrected, len(combinations)).influence(combinations))

    @property
    def method(self) -> str:
        return "t with Satterthwaite's degrees of freedom, on leverage-adjusted sandwich errors"


def as_hotelling(influence: NDArray) -> tuple[NDArray, float]:
    """Scaled so that F on the degrees of freedom that come with it is Hotelling's T^2."""
    freedom = joint_freedom(influence)
    left = freedom - influence.shape[1] + 1
    return influence * np.sqrt(freedom / left), left


def _jackknife(
    uncorrected: Linearisation, labels: Collection[object], names: Iterable[object], freedom: int
) -> Errors:
    if is_differenced(uncorrected.solution.system.equation):
        raise DataError(
            "Leaving out one cluster moves an equation with jumps by a jump or not at all, so "
            "there is no jackknife. Use bootstrap(), or the default limits."
        )
    refits = leave_one_out(uncorrected.solution, uncorrected.quantity, JACKKNIFE_TOLERANCE)
    failed = few(list(itertools.compress(labels, np.isnan(refits.sum(axis=1)))))
    if (lacking := np.isnan(refits.sum(axis=0))).all():
        raise ConvergenceError(
            f"There is no root, or no value, without cluster {failed}, so there is no jackknife. "
            "Merge the level or group that it alone has, or simplify the model."
            f"{about_owned_parameters(uncorrected.solution)}"
        )
    if lacking.any():
        warn(
            f"The jackknife's errors of {few(list(itertools.compress(names, lacking)))} are NaN: "
            f"each is lost or infinite without one of the clusters {failed}. The others stand."
        )
    spread = np.where(lacking, 0.0, refits.mean(axis=0) - refits)
    linear = uncorrected.with_influence(np.sqrt(1 - 1 / len(refits)) * spread)
    return Errors(linear, CORRECTIONS["jackknife"], freedom, lacking)


def correct(
    uncorrected: Linearisation,
    method: str | None,
    labels: Collection[object],
    sizes: tuple[int, int],
    names: Iterable[object],
) -> Errors:
    """`labels` are those of the clusters, and `names` those of the values. `sizes` counts the
    clusters and the parameters behind fixed degrees of freedom.
    """
    clusters, parameters = sizes
    if method is None:
        return Satterthwaite(uncorrected, CORRECTIONS["none"], uncorrected=uncorrected)
    if method == "none":
        return Errors(uncorrected, CORRECTIONS[method])
    uncorrected.require_unchanged()
    if method == "satterthwaite":
        linear = uncorrected.with_influence(Widened(uncorrected).influence())
        return Satterthwaite(linear, CORRECTIONS[method], uncorrected=uncorrected)
    if method == "jackknife":
        return _jackknife(uncorrected, labels, names, clusters - 1)
    words, freedom = CORRECTIONS[method], clusters - parameters
    if freedom < 1:
        raise DataError(
            f"{clusters} clusters leave no degrees of freedom for {parameters} parameters. "
            "Simplify the model."
        )
    if method == "df":
        influence = uncorrected.influence() * np.sqrt(clusters / freedom)
    else:
        influence = _fay_graubard(uncorrected)
        if reads_weights(uncorrected.solution, uncorrected.quantity):
            words += " of the coefficients' part only"
    return Errors(uncorrected.with_influence(influence), words, freedom)
