"""What each value of a result compares, and the subjects and events on each side."""

import dataclasses
import functools
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from eejax.data.tables.arguments import Label
from eejax.results.analysed import Analysed, Arms, Tally
from eejax.results.description import Description
from eejax.results.estimate import Estimate
from eejax.results.pooling import Pooled
from eejax.results.quantiles import Quantiles
from eejax.results.report import spell
from eejax.results.resamples import Resamples
from eejax.results.values import Values
from eejax.runtime.errors import collect_warnings


class Row(NamedTuple):
    """`tallies` has a group's and then its reference's, by level; or under None, everybody's."""

    label: str
    column: str | None
    tallies: dict[str | None, Tally]
    changes_arm: bool = False  # some subjects are counted on both sides
    of_one_type: bool = False


def sources(result: Values) -> list[Estimate]:
    """The fit that was resampled, or that of each imputed data set."""
    if isinstance(result, Pooled):
        return [x for each in result._results for x in sources(each)]
    if isinstance(result, Quantiles):
        with collect_warnings():  # a quantile reads the whole curve, whatever its `times`
            return [result._curve._at(result._curve._jumps[-1:])]
    found = result._original if isinstance(result, Resamples) else result
    return [found] if isinstance(found, Estimate) else []


def rows_of(result: Values, index: pd.Index) -> list[Row]:
    """For these labels. Counts that differ between imputed data sets are averaged."""
    each = [_rows_of_fit(x, result._description, index) for x in sources(result)]
    return [_mean(rows) for rows in zip(*each, strict=True)]


def _mean(rows: tuple[Row, ...]) -> Row:
    first = rows[0]
    if any(x.tallies.keys() != first.tallies.keys() for x in rows):
        return first._replace(column=None, tallies={})
    means = {k: Tally(*np.mean([x.tallies[k] for x in rows], axis=0)) for k in first.tallies}
    return first._replace(tallies=means)


def _rows_of_fit(fit: Estimate, about: Description, index: pd.Index) -> list[Row]:
    if (analysed := fit._solved.sample) is not None:
        return list(map(_Reader(analysed, about, list(index.names)).row, index))
    if index.names[:2] == ["subgroup", "level"] and hasattr(fit, "_arms"):
        return _of_subgroups(fit.tidy(), fit._arms, index)
    if index.names == [None]:
        return [Row(about.meaning(x).words, None, {}) for x in index]
    keys = (zip(index.names, x if index.nlevels > 1 else (x,), strict=True) for x in index)
    return [Row(", ".join(_place(*x) for x in key), None, {}) for key in keys]


def _place(name: Label, level: Label) -> str:
    return spell(level) if name is None else f"{name}{':' * (name != 'time')} {spell(level)}"


def _of_subgroups(tidy: pd.DataFrame, arms: pd.Index, index: pd.Index) -> list[Row]:
    """Each level is a fit of its own, and they have been counted."""
    rows = []
    for key, own in zip(index, tidy.loc[index].itertuples(), strict=True):
        treated, control = key[2] if len(key) > 2 else spell(arms[1]), spell(arms[0])
        tallies: dict[str | None, Tally] = {
            treated: Tally(*np.array([own.events_treated, own.subjects_treated])),
            control: Tally(*np.array([own.events_control, own.subjects_control])),
        }
        label = "Overall" if key[:2] == ("Overall", "all") else f"{key[0]}: {key[1]}"
        label += f", {treated} vs {control}" * (len(key) > 2)
        rows.append(Row(label, str(arms.name), tallies))
    return rows


@dataclasses.dataclass
class _Part:
    """The events that one value rests on, as they are narrowed down."""

    among: np.ndarray  # the intervals
    arms: Arms | None = None
    sides: tuple[int, ...] = ()
    until: float = np.inf
    kind: int | None = None
    deaths: bool = False


def _position(level: Label, levels: pd.Index | None) -> int | None:
    names = [] if levels is None else list(map(spell, levels))
    return names.index(spell(level)) if spell(level) in names else None


class _Reader:
    def __init__(self, analysed: Analysed, about: Description, names: list[Label]) -> None:
        self.analysed, self.about, self.names = analysed, about, names
        self.column = functools.cache(analysed.column)
        self.groups = functools.cache(analysed.groups)

    def row(self, key: Label) -> Row:
        part = _Part(np.ones(len(self.analysed.records.intervals.row), bool))
        if self.names == [None] and self.about.compared is None:
            label, known = self._coefficient(key, part), True
        else:
            label, known = self._point(key if isinstance(key, tuple) else (key,), part)
        if not known:
            return Row(label, None, {})

        def tally(among: np.ndarray) -> Tally:
            return self.analysed.tally(among, part.until, part.kind, part.deaths)

        if (arms := part.arms) is None:
            return Row(label, None, {None: tally(part.among)}, of_one_type=part.kind is not None)
        tallies: dict[str | None, Tally] = {
            spell(arms.levels[k]): tally(part.among & (arms.code == k)) for k in part.sides
        }
        either = tally(part.among & np.isin(arms.code, part.sides)).subjects
        twice = sum(x.subjects for x in tallies.values()) > either
        return Row(label, str(arms.levels.name), tallies, twice, part.kind is not None)

    def _coefficient(self, name: Label, part: _Part) -> str:
        meaning = self.about.meaning(name)
        part.kind, part.deaths = meaning.kind, meaning.of_deaths
        for column, level in meaning.among:
            if (arms := self.column(column)) is not None:
                at_zero = 0 if list(arms.levels) == [0, 1] else None
                code = at_zero if level is None else _position(level, arms.levels)
                part.among &= True if code is None else arms.code == code
        if (arms := self.column(meaning.column)) is not None:
            sides = [_position(x, arms.levels) for x in meaning.sides]
            if not sides and list(arms.levels) == [0, 1]:
                sides = [1, 0]
            if sides and None not in sides:
                part.arms, part.sides = arms, cast(tuple[int, ...], tuple(sides))
        return meaning.words

    def _point(self, key: tuple[Label, ...], part: _Part) -> tuple[str, bool]:
        """For a group, a type or a time. Also whether its counts can be told."""
        about, types = self.about, self.analysed.records.types
        places = list(zip(self.names, key, strict=True))
        words, known = [], True
        if about.compared is not None:
            own = next((x for name, x in places if name == about.compared), None)
            places = [x for x in places if x[0] != about.compared]
            words.append(self._comparison(own, part))
            known = part.arms is not None
        for name, level in places:
            words.append(_place(name, level))
            if name == "time":
                part.until = cast(float, level)
            elif types is not None and name == types.name:
                part.kind = _position(level, types)
            elif (arms := self.groups(name)) is not None:
                if (code := _position(level, arms.levels)) is None:
                    known = False
                elif part.arms is None:
                    part.arms, part.sides = arms, (code,)
                else:
                    part.among &= arms.code == code
        return ", ".join(words), known

    def _comparison(self, own: Label, part: _Part) -> str:
        """With two arms, the values need not name the one that is not the reference."""
        about, types = self.about, self.analysed.records.types
        name, reference = about.compared, about.versus
        arms = None if types is not None and name == types.name else self.groups(name)
        if arms is not None:
            others = [x for x in arms.levels if spell(x) != reference]
            own = others[0] if own is None and len(others) == 1 else own
            first, second = _position(own, arms.levels), _position(reference, arms.levels)
            if first is not None and second is not None:
                part.arms, part.sides = arms, (first, second)
        if own is None:
            return str(name)
        return f"{name}: {spell(own)}{'' if reference is None else f' vs {reference}'}"
