"""The columns of a rate model: its two parts, split by event type, and centred."""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from eejax.data.events.counting_process import Groups
from eejax.data.formulas.designs import Design
from eejax.data.formulas.formulas import Formula
from eejax.data.formulas.identification import require_varying
from eejax.data.tables.table import Table
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import DataError, require_memory, suggest
from eejax.runtime.layouts import Covariates
from eejax.runtime.padding import pad, pad_indices

ByType: TypeAlias = bool | str | Sequence[str] | None

COMMON = -1  # the code of a term that applies to every event type
ROWS_FOR_CENTRE = 20_000  # about so many rows are sampled for the medians


def read_designs(
    formulas: list[Formula], table: Table, rows: NDArray, strata: Sequence[NDArray | None]
) -> tuple[list[Design], NDArray]:
    """The additive and multiplicative designs, then any offset, and their columns side by side.

    For each part, `strata` has the rows' strata if their baselines can absorb a shift in it.
    """
    fitted = [Design.fit(x, table, rows, own) for x, own in zip(formulas, strata, strict=True)]
    designs, matrices = zip(*fitted, strict=True)
    filled = [matrix for matrix in matrices if matrix.shape[1]]
    raw = filled[0] if len(filled) == 1 else np.concatenate([x.T for x in matrices]).T
    names = [name for design in designs[:2] for name in design.names]
    require_varying(raw[:, : len(names)], names)
    return list(designs), raw


@dataclasses.dataclass(frozen=True)
class Terms:
    """Maps a formula's raw columns to the model's, which may have a copy for each event type."""

    designs: list[Design]  # additive, multiplicative, and any offset
    groups: Groups
    names: list[str]
    members: dict[str, list[str]]  # the names under each term
    source: NDArray  # the raw column behind each, and then behind any offset
    only_type: NDArray  # the type that each applies to, or COMMON
    additive: int  # how many come first
    centres: NDArray  # (groups, columns)

    @classmethod
    def of(cls, designs: list[Design], groups: Groups, by_type: ByType) -> "Terms":
        split = _split_terms(designs[:2], groups.types, by_type)
        columns = [
            (part == 0, name, term)
            for part, design in enumerate(designs[:2])
            for name, term in zip(design.names, design.terms, strict=True)
        ]
        types = [] if groups.types is None else list(groups.types)
        names: list[str] = []
        members: dict[str, list[str]] = {}
        source, only_type, additive = [], [], 0
        for raw, (is_additive, name, term) in enumerate(columns):
            label = f"add({name})" if is_additive else name
            for kind in range(groups.type_count) if split & {name, term} else [COMMON]:
                names.append(label if kind == COMMON else f"{label}|{types[kind]}")
                for key in {term, label, f"add({term})" if is_additive else term}:
                    members.setdefault(key, []).append(names[-1])
                source.append(raw)
                only_type.append(kind)
                additive += is_additive
        if len(designs) > 2:
            source, only_type = [*source, len(columns)], [*only_type, COMMON]
        return cls(
            designs=designs,
            groups=groups,
            names=names,
            members=members,
            source=np.array(source, np.intp),
            only_type=np.array(only_type, np.intp),
            additive=additive,
            centres=np.zeros((groups.size, len(source))),
        )

    @property
    def offset(self) -> str | None:
        return self.designs[2].names[0] if len(self.designs) > 2 else None

    @property
    def labels(self) -> dict[str, str]:
        """Readable names."""
        raw = [label for design in self.designs for label in design.labels.values()]
        types, labels = self.groups.types, {}
        for name, source, kind in zip(self.names, self.source, self.only_type, strict=False):
            own = "" if kind == COMMON or types is None else f", {types.name} {types[kind]}"
            labels[name] = raw[source] + own
        return labels

    def centred(self, raw: NDArray, group: NDArray, part: slice, within_groups: bool) -> "Terms":
        """With the columns in `part` centred at their medians, which an outlier cannot move."""
        some = slice(None, None, max(1, len(raw) // ROWS_FOR_CENTRE))
        sample, centres = self.expand(raw[some], group[some])[:, part], self.centres.copy()
        centres[:, part] = np.median(sample, axis=0)
        if within_groups and self.groups.size > 1:
            medians = pd.DataFrame(sample).groupby(group[some]).median()
            centres[medians.index, part] = medians
        return dataclasses.replace(self, centres=centres)

    def expand(self, raw: NDArray, group: NDArray) -> NDArray:
        """The model's columns for rows in the given groups."""
        if (self.only_type != COMMON).any():
            require_memory(
                2.0 * len(raw) * len(self.names), "The design", "Use fewer terms by type"
            )
            kind = (group % self.groups.type_count)[:, None]
            raw = raw[:, self.source] * ((self.only_type == COMMON) | (self.only_type == kind))
        return raw - (self.centres[0] if len(self.centres) == 1 else self.centres[group])

    def pack(self, subject: NDArray, raw: NDArray, group: NDArray, size: int) -> Covariates:
        matrix, count = self.expand(raw, group), len(self.names)
        return Covariates(
            subject=pad_indices(subject, size),
            additive=pad(matrix[:, : self.additive], size),
            multiplicative=pad(matrix[:, self.additive : count], size),
            offset=None if self.offset is None else pad(matrix[:, count], size),
        )

    def encode(self, profiles: Table) -> NDArray:
        return np.hstack([design.encode(profiles) for design in self.designs])


def _split_terms(designs: list[Design], types: pd.Index | None, by_type: ByType) -> set[str]:
    """The terms or columns that get a coefficient for each event type."""
    if by_type is None or by_type is False:
        return set()
    if types is None:
        raise DataError("by_type needs event types: build the data with event_type=.")
    known = [name for design in designs for name in (*design.terms, *design.names)]
    if by_type is True:
        return set(known)
    if isinstance(by_type, str):
        by_type = [by_type] if by_type in known else by_type.split("+")
    wanted = {str(term).strip().strip("`") for term in by_type}
    if unknown := wanted - set(known):
        term = min(unknown)
        raise DataError(
            f"by_type names {term!r}, which is not a term. {suggest(term, dict.fromkeys(known))}"
        )
    return wanted
