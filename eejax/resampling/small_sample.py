"""Corrections to the influence of each cluster when there are few of them.

They are n / (n - p), Fay and Graubard's bias correction, and the leave-one-cluster-out jackknife,
whose degrees of freedom may be estimated by Satterthwaite's matching of moments.
"""

import dataclasses
import itertools
from collections.abc import Collection, Iterable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from eejax.core.arrays import NDArray
from eejax.core.errors import ConvergenceError, DataError, few, require_memory, warn
from eejax.fitting.differences import is_differenced
from eejax.fitting.solution import Solution
from eejax.inference.influence import Linearisation
from eejax.inference.leverage import about_owned_parameters, leverages
from eejax.inference.quantities import Quantity, reads_weights
from eejax.inference.weights import LEAVE_OUT, Draws
from eejax.parallel.scheduling import gather
from eejax.resampling.refit import Refits
from eejax.solvers.broyden import MAX_TOLERANCE_RELAXATION, TOLERANCE

Correction: TypeAlias = Literal["df", "fay_graubard", "jackknife", "satterthwaite"]

CORRECTIONS = {
    "df": "sandwich times n / (n - p)",
    "fay_graubard": "sandwich with the Fay-Graubard correction",
    "jackknife": "leave-one-cluster-out jackknife",
    "satterthwaite": "leave-one-cluster-out jackknife",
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
    leverage = leverages(solution.system, solution.theta, solution.inverse)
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


class Errors(NamedTuple):
    linear: Linearisation
    freedom: float | NDArray  # of t intervals: an array if it is estimated for each value
    words: str
    lacking: NDArray | None = None  # the values that have none


def uncorrected_errors(linear: Linearisation) -> Errors:
    return Errors(linear, np.inf, "robust (sandwich)")


def sandwich_instead(linear: Linearisation, reason: str) -> Errors:
    """For "satterthwaite" where there is no jackknife."""
    warn(
        f"{reason}, so there is no jackknife. The errors are the sandwich's, with estimated "
        "degrees of freedom; they are somewhat less cautious."
    )
    return Errors(linear, linear.freedom(), "robust (sandwich), as there is no jackknife")


def _jackknife(
    uncorrected: Linearisation, method: str, labels: Collection[object], names: Iterable[object]
) -> Errors:
    if is_differenced(uncorrected.solution.system.equation):
        reason = "Leaving out one cluster moves an equation with jumps by a jump or not at all"
        if method == "satterthwaite":
            return sandwich_instead(uncorrected, reason)
        raise DataError(f"{reason}, so there is no jackknife. Use bootstrap(), or 'satterthwaite'.")
    refits = leave_one_out(uncorrected.solution, uncorrected.quantity, JACKKNIFE_TOLERANCE)
    failed = few(list(itertools.compress(labels, np.isnan(refits.sum(axis=1)))))
    if (lacking := np.isnan(refits.sum(axis=0))).all():
        reason = f"There is no root, or no value, without cluster {failed}"
        if method == "satterthwaite":
            return sandwich_instead(uncorrected, reason)
        raise ConvergenceError(
            f"{reason}, so there is no jackknife. Merge the level or group that it alone has, or "
            f"simplify the model.{about_owned_parameters(uncorrected.solution)}"
        )
    if lacking.any():
        warn(
            f"The jackknife's errors of {few(list(itertools.compress(names, lacking)))} are NaN: "
            f"each is lost or infinite without one of the clusters {failed}. The others stand."
        )
    spread = np.where(lacking, 0.0, refits.mean(axis=0) - refits)
    linear = uncorrected.with_influence(np.sqrt(1 - 1 / len(refits)) * spread)
    freedom = linear.freedom() if method == "satterthwaite" else len(labels) - 1
    return Errors(linear, freedom, CORRECTIONS[method], lacking if lacking.any() else None)


def correct(
    uncorrected: Linearisation,
    method: str,
    labels: Collection[object],
    parameters: int,
    names: Iterable[object],
) -> Errors:
    """`labels` are those of the clusters, and `names` those of the values."""
    uncorrected.require_unchanged()
    if method in ("jackknife", "satterthwaite"):
        return _jackknife(uncorrected, method, labels, names)
    clusters, words = len(labels), CORRECTIONS[method]
    freedom = clusters - parameters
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
    return Errors(uncorrected.with_influence(influence), freedom, words)
