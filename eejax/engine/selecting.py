"""The data of some units, with any left out or repeated, for the checks of an equation."""

import jax
import numpy as np

from eejax.runtime.arrays import NDArray, PyTree
from eejax.runtime.layouts import EventCells, RiskSets

# The arrays of `EventData.risk_sets`, by what they have an entry for.
OF_ROWS, OF_EVENTS, OF_CELLS = (
    ("x", "row", "id", "last_cell"),
    ("event_x", "event_row"),
    ("time", "stratum"),
)


def has_risk_sets(data: PyTree) -> bool:
    return (
        isinstance(data, dict)
        and isinstance(data.get("sets"), RiskSets)
        and isinstance(data.get("events"), EventCells)
        and "subject" in data
    )


def take_rows(data: PyTree, units: NDArray) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[units] if leaf.ndim else leaf, data)


def _of_units(owner: NDArray, units: NDArray) -> tuple[NDArray, NDArray]:
    """The entries that belong to each of these units in turn, and their new owners."""
    order = np.argsort(owner, kind="stable")
    first, end = (np.searchsorted(owner[order], units, side) for side in ("left", "right"))
    new = np.repeat(np.arange(len(units)), end - first)
    rank = np.arange(len(new)) - np.searchsorted(new, new)
    return order[first[new] + rank], new


class SubjectsOfRiskSets:
    """`select` for the arrays of `risk_sets`. Others among them are known by their lengths."""

    def __init__(self, data: dict[str, PyTree], count: int) -> None:
        self._lengths = (
            count,
            len(data["subject"]),
            len(data["events"].cell),
            len(data["sets"].width),
        )
        others = [
            leaf.shape[0]
            for key, value in data.items()
            if key not in (*OF_ROWS, *OF_EVENTS, *OF_CELLS, "subject")
            and not isinstance(value, RiskSets | EventCells)
            for leaf in jax.tree.leaves(value)
            if leaf.ndim
        ]
        self.guesses = any(self._lengths.count(length) > 1 for length in others)

    def __call__(self, data: dict[str, PyTree], units: NDArray) -> dict[str, PyTree]:
        rows, subject = _of_units(data["subject"], units)
        events = _of_units(data["events"].subject, units)[0]

        def by_length(leaf: NDArray) -> NDArray:
            choices = zip(self._lengths, (units, rows, events), strict=False)
            return next((leaf[own] for length, own in choices if leaf.shape[:1] == (length,)), leaf)

        def selected(key: str, value: PyTree) -> PyTree:
            if isinstance(value, RiskSets):
                return value._replace(first=take_rows(value.first, rows), end=value.end[rows])
            if isinstance(value, EventCells):
                own, owner = _of_units(np.asarray(value.subject), units)
                return jax.tree.unflatten(
                    jax.tree.structure(value), [owner, value.cell[own], value.mass[own]]
                )
            if key in OF_ROWS or key in OF_EVENTS:
                return take_rows(value, rows if key in OF_ROWS else events)
            return value if key in OF_CELLS else jax.tree.map(by_length, value)

        return {key: selected(key, value) for key, value in data.items()} | {"subject": subject}
