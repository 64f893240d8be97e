"""Refusing a function whose value rests on an answer that JAX made up."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from eejax.core.arrays import Array, NDArray, PyTree
from eejax.core.errors import DataError
from eejax.execution.compiled import compiled
from eejax.execution.programs import inputs_read, nested_programs
from eejax.tracing.hazards import (
    MISSING,
    NOTHING,
    ONE_HOT,
    OUT_OF_RANGE,
    Hazard,
    Site,
    Watched,
    last_starts,
)
from eejax.tracing.origins import origin
from eejax.tracing.traced import Traced

MOST_TRIED = 20  # sites whose answers are changed one at a time


@compiled(static=1)
def _reports(watched: Watched, inputs: list[Array]) -> Array:
    return watched.reports(inputs)


@compiled(static=1)
def _results(watched: Watched, inputs: list[Array], changed: Array) -> list[Array]:
    return watched.results(inputs, changed)


def _nudged(first: PyTree) -> PyTree:
    """Off a start of zeros or an exact root, where a term may vanish."""
    rng = np.random.default_rng(0)
    return jax.tree.map(lambda x: x + 1e-4 * rng.uniform(0.5, 1, np.shape(x)), first)


def _offender(watched: Watched, arguments: Sequence[PyTree]) -> tuple[Site, float] | None:
    """A site at which a made-up answer changes the result, and its report."""
    inputs = jax.tree.leaves(arguments)
    if not (np.asarray(_reports(watched, inputs)) > NOTHING).any():
        return None
    # Equal programs may have their sites in another order.
    places = tuple(origin(site.written)[:2] for site in watched.sites)
    watched = dataclasses.replace(watched, key=(watched.key, places), thorough=True)
    reports = np.asarray(_reports(watched, inputs))
    suspect = np.array(
        [
            report > NOTHING and not watched.hazard.is_meant(site.written)
            for report, site in zip(reports, watched.sites, strict=True)
        ]
    )
    if not suspect.any():
        return None
    nudged = jax.tree.leaves([_nudged(arguments[0]), *arguments[1:]])

    def results(changed: NDArray) -> NDArray:
        return np.concatenate([np.ravel(x) for x in _results(watched, nudged, changed)])

    usual, numbers = results(np.zeros_like(suspect)), np.flatnonzero(suspect)
    trials = [(k, np.arange(len(suspect)) == k) for k in numbers[:MOST_TRIED]]
    for number, changed in trials + [(numbers[0], suspect)] * (len(numbers) > 1):
        same = np.isclose(results(changed), usual, rtol=1e-9, atol=0, equal_nan=True)
        if not (same | np.isnan(usual) & watched.hazard.excused_by_nan).all():
            return watched.sites[number], reports[number]
    return None


def _watched(function: Traced, hazard: Hazard) -> Watched:
    return Watched(function, hazard, function.jaxpr)


def require_in_range(function: Traced, *arguments: PyTree, moving: bool | None = None) -> None:
    """With `moving`, only if whether the indices depend on the first argument is as it says."""
    watched = _watched(function, OUT_OF_RANGE)
    if not watched.sites:
        return
    if moving is not None:
        read = inputs_read(_reports.program(watched, jax.tree.leaves(arguments)).jaxpr)
        if any(read[: len(jax.tree.leaves(arguments[0]))]) != moving:
            return
    if (found := _offender(watched, arguments)) is None:
        return
    site, index = found
    last, name = last_starts(site.eqn), site.eqn.params.get("name", site.eqn.primitive.name)
    allowed = f", where the indices run from 0 to {last[0]}" if len(last) == 1 else ""
    effect = "drop what is written there" if name[:7] == "scatter" else "use another entry"
    meant = (
        ' If that is meant, pass mode=, as in x.at[i].get(mode="clip") or '
        'segment_sum(..., mode="drop").'
    )
    if name in ONE_HOT:
        effect, meant = "give it a row of zeros", ""
    raise DataError(
        f"The index {index:.0f} is out of range{allowed}, and JAX would silently {effect}. Codes "
        "must count from 0 without gaps: make them with np.unique(labels, return_inverse=True)[1]."
        f"{meant}{origin(site.written).shown}"
    )


def _has_nan(values: Array) -> bool:
    is_real = isinstance(values, np.ndarray) and values.dtype.kind == "f"
    return is_real and bool(np.isnan(values).any())


def require_no_nan_compared(
    function: Traced, *arguments: PyTree, holders: str = "", others: Sequence[Array] = ()
) -> None:
    """`holders` names the arrays that are known to have missing values; `others` may have some."""
    captured = (x for part in nested_programs(function.jaxpr) for x in getattr(part, "consts", ()))
    if not holders and not any(map(_has_nan, [*others, *captured])):
        return
    watched = _watched(function, MISSING)
    if watched.sites and (found := _offender(watched, arguments)) is not None:
        raise DataError(
            f"A missing value{f' in {holders}' * bool(holders)} reaches a comparison, a sort or a "
            "conversion to whole numbers, where it would silently count as a number or as false. "
            "Drop those rows or fill them in, or say what they contribute, as in "
            f"jnp.where(jnp.isnan(x), 0, ...).{origin(found[0].written).shown}"
        )


def require_nothing_made_up(function: Traced, *arguments: PyTree) -> None:
    require_in_range(function, *arguments)
    leaves = zip(jax.tree.leaves(arguments), inputs_read(function.jaxpr), strict=True)
    require_no_nan_compared(function, *arguments, others=[x for x, read in leaves if read])
