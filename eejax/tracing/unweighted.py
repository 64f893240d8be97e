"""The sums over units that lack w, and the numbers that may stand for the sum of w.

A forward analysis follows which axes of each array run over the units, and along which of them w
has been multiplied in. An axis that it cannot follow counts as weighted, so it finds too few.
"""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from eejax.core.jax_internals import JaxprEqn, TracedProgram
from eejax.execution.programs import inner_programs, update_of
from eejax.tracing.flat import Flat, Step
from eejax.tracing.origins import is_internal
from eejax.tracing.uses import (
    FEW,
    LINEAR,
    is_cut,
    is_index,
    is_summarised_without,
    kind_of,
    squarings,
)

RESHAPES = ("reshape", "squeeze", "stack", "unstack", "expand_dims", "copy")
SEARCHES = ("searchsorted", "digitize")
EXTREMES = ("reduce_max", "reduce_min", "argmax", "argmin")
FOLDED: dict[str, Any] = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide}
FOLDED["convert_element_type"] = float


class Owners(NamedTuple):
    """The unit of each entry along an axis."""

    codes: int | None = None  # the place of an array of them; None if they are the units in order
    part: range | None = None  # of those, if they were sliced or reversed

    def sliced(self, size: int, by: slice) -> "Owners":
        return Owners(self.codes, (self.part or range(size))[by])


class Sum(NamedTuple):
    step: int
    operand: int  # which of the step's operands should have had the weights; -1 for its result
    axis: int
    owners: Owners
    sources: frozenset[int]  # the places of the arrays that it sums over
    fixed: bool  # it is free of theta and w
    ranks: bool = False  # that value follows the number of units below each
    turn: int | None = None  # the place of the row's number, if a loop adds one at a time


class Count(NamedTuple):
    step: int
    operand: int
    power: int  # of the number of units


@dataclasses.dataclass
class _Value:
    rows: dict[int, Owners] = dataclasses.field(default_factory=dict)  # by axis
    weighted: frozenset[int] = frozenset()  # axes
    on_w: bool = False
    on_theta: bool = False
    sources: frozenset[int] = frozenset()
    reads: frozenset[int] = frozenset()  # the sources, and those that weighted sums have used up
    order: tuple[int, Owners] | None = None  # the axis and the rows, if it is their argsort
    row: tuple[Owners, int] | None = None  # in a loop over rows, those and the place of its number
    counts: bool = False  # it is made from positions alone, as len(w) - arange(len(w)) is
    is_residual: bool = False  # data have been added to a function of theta
    # The fixed sums in it: those that are still summaries, and those that have made a column.
    summaries: frozenset[int] = frozenset()
    in_columns: frozenset[int] = frozenset()
    # In a linear predictor: each such sum, with any step and operand that multiplied it by data.
    effects: frozenset[tuple[int, tuple[int, int] | None]] = frozenset()

    @property
    def moves(self) -> bool:
        return self.on_theta or self.on_w


class Unweighted:
    """For a program of (theta, data, w), given the number of theta's arrays.

    Attributes:
        sums: Those without w, but for any that only standardise a covariate, place its knots, or
            project instruments.
        interactions: The steps and operands at which a centred covariate multiplies other data.
        centres: The steps of the sums that are judged only for that.
        columns: The steps of those that only go to make a column, such as a kernel's weights.
        cut: The steps of those that reach a comparison or a rounding.
        extremes: The steps that take a maximum or minimum of the units' data alone.
        squarings: The steps that may multiply a unit's weight by itself.
        counts: The factors and divisors that equal the number of units, or are made from it.
        standardises: Whether it has sums that were left out for a covariate.
        holds_fixed: Whether it marks some data as constants with stop_gradient.
    """

    def __init__(
        self, program: TracedProgram, parameters: int, data: Sequence[Any], known: Sequence[Any]
    ) -> None:
        """`data` has None for an array that is not by unit. `known` are more of the units' data."""
        self.flat, self._parameters, self._data = Flat(program), parameters, data
        self._w = parameters + len(data)
        (self.units,) = self.flat.shapes[self._w]
        self._owners: dict[int, Owners] = {self.units: Owners()}  # by the length of an axis
        self.sums: list[Sum] = []
        self._values = collections.defaultdict[int, _Value](_Value)
        self._follow()
        if (
            len(self._owners) > 1 or self.flat.carried
        ):  # rows or weights that were learnt on the way
            self._follow()
        self.cut = {x.step for x in self.sums if self._is_cut(x)}
        standardising = self._covariates - self._amounts - self._foreign
        # Groups that are cut twice over must be held fixed in both places.
        grouped = {x.sources for x in self.sums if x.step in standardising & self.cut}
        same = {x.step for x in self.sums if x.fixed and x.sources in grouped}
        standardising |= (same & self.cut) - self._amounts
        standardising -= self._outcomes & self.cut
        self.standardises = bool(standardising)
        means = {
            x.step for x in self.sums if not x.ranks and self.flat.steps[x.step].name != "sort"
        }
        self.centres = standardising & means & {total for total, _ in self._crossed}
        self.interactions = sorted({at for total, at in self._crossed if total in self.centres})
        standardising -= self.centres
        self.columns = {x.step for x in self.sums if x.fixed} - self._amounts - self.centres
        projections = {x for x in self.columns if self.flat.steps[x].name == "dot_general"}
        instruments = projections - self._covariates - self._terms
        self.sums = [x for x in self.sums if x.step not in standardising | instruments]
        observed = self._observed(known) if self.sums or self._extremes else set()
        self.sums = [x for x in self.sums if x.sources & observed]
        self.extremes = [step for step, sources in self._extremes.items() if sources & observed]
        self.squarings = squarings(self.flat, self._w)
        self.counts = self._counts()

    def is_by_unit(self, place: int) -> bool:
        return bool(self._values[place].rows)

    def is_overall(self, total: Sum) -> bool:
        step = self.flat.steps[total.step]
        return step.name == "sort" or math.prod(self.flat.shapes[step.results[-1]]) <= FEW

    def _is_cut(self, total: Sum) -> bool:
        step = self.flat.steps[total.step]
        if kind_of(step) == "i" and step.name != "sort":
            if is_internal(step.written) or is_index(self.flat, step.results[-1]):
                return False
        return is_cut(self.flat, step.results[-1])

    def _observed(self, known: Sequence[Any]) -> set[int]:
        """A captured array may be a grid, unless it meets w or shares a column with the data."""
        captured = {k: x for k, x in self.flat.constants.items() if self._values[k].rows}
        met = [x for k, x in captured.items() if k in self._met_w]
        columns = {x for array in (*self._data, *known, *met) for x in _columns(array)}
        return {*range(self._w), *(k for k, x in captured.items() if columns & _columns(x))}

    def _follow(self) -> None:
        self.sums, self.holds_fixed = [], False
        self._met_w: set[int] = set()
        self._extremes: dict[int, frozenset[int]] = {}
        # What becomes of the fixed sums.
        self._amounts: set[int] = set()  # theta or w meets them as they are
        self._foreign: set[int] = set()  # they make a column from other columns than they summed
        self._covariates: set[int] = set()  # a coefficient multiplies their column
        self._terms: set[int] = set()  # theta meets their column other than in a product
        self._outcomes: set[int] = set()  # it does so in a term of only the data that they summed
        self._crossed: set[tuple[int, tuple[int, int]]] = set()  # they have an interaction too
        self._orders: set[int] = set()  # the places of argsorts
        values = self._values
        for place in range(self._parameters):
            values[place] = _Value(on_theta=True)
        arrays = {self._parameters + k: x for k, x in enumerate(self._data) if x is not None}
        for place in arrays | self.flat.constants:
            shape = self.flat.shapes[place]
            axes = [k for k, size in enumerate(shape) if size in self._owners and size > 1]
            if len(axes) == 1:
                rows = {axes[0]: self._owners[shape[axes[0]]]}
                values[place] = _Value(rows, sources=frozenset({place}), reads=frozenset({place}))
                values[place].counts = _is_even(self.flat.constants.get(place))
            elif axes:  # units by units: a given operator, such as a matrix of neighbours or lags
                values[place] = _Value(weighted=frozenset(axes))
        values[self._w] = _Value({0: Owners()}, frozenset({0}), on_w=True)
        for number, step in enumerate(self.flat.steps):
            for place in step.results:
                values[place] = self._through(number, step, place)
        for place in self.flat.results:
            self._amounts |= values[place].summaries
            self._terms |= values[place].in_columns

    def _through(self, number: int, step: Step, place: int) -> _Value:
        given = [self._values[x] for x in step.operands]
        result = _Value(
            on_w=any(x.on_w for x in given),
            on_theta=any(x.on_theta for x in given),
            sources=frozenset().union(*(x.sources for x in given)),
            reads=frozenset().union(*(x.reads for x in given)),
        )
        if step.name == "stop_gradient" and not result.moves:
            self.holds_fixed |= bool(result.sources)
            return _Value()
        if any(x.rows or x.weighted for x in given):
            self._follow_axes(number, step, self.flat.shapes[place], result)
        if place == step.results[-1]:
            self._follow_turns(number, step, given, result)
            self._follow_ranks(number, step, given, result)
        self._follow_summaries(number, step.name, given, result)
        self._follow_effects(number, step.name, given, result)
        if not (result.rows or result.row) and result.moves:
            result.sources = frozenset()
        return result

    def _follow_turns(self, number: int, step: Step, given: list[_Value], to: _Value) -> None:
        """A loop may take one row at a time, and add them up or stack them again."""
        flat, (place, *_) = self.flat, step.results
        to.row = next((x.row for x in given if x.row and place not in flat.carried), None)
        if step.turn is not None and 0 in given[0].rows:
            to.row = given[0].rows[0], step.turn
        elif step.name == "dynamic_slice":
            for axis in (k for k in given[0].rows if flat.shapes[place][k] == 1):
                to.row = given[0].rows[axis], step.operands[1 + axis]
        elif step.name == "copy" and step.turn is None:
            for axis in (k for k, size in enumerate(flat.shapes[place]) if size in self._owners):
                if to.row and not to.rows:
                    to.rows[axis] = self._owners[flat.shapes[place][axis]]
                to.weighted |= {axis} if to.on_w and not given[0].rows else set()
            to.row = None if to.rows else to.row
        elif step.name in ("add", "sub"):
            for k, state in enumerate(step.operands):
                (after, last), term = flat.carried.get(state, (None, None)), given[1 - k]
                is_read = last in flat.results or any(
                    last in x.operands for x in flat.steps if after
                )
                # A running total of the data alone is a series' past.
                if after == place and term.row and not term.on_w and (is_read or term.on_theta):
                    rows, turn = term.row
                    self.sums.append(
                        Sum(number, 1 - k, 0, rows, to.sources, not to.moves, turn=turn)
                    )
                    to.row = None

    def _follow_ranks(self, number: int, step: Step, given: list[_Value], to: _Value) -> None:
        """A position among sorted rows counts the units below it, unless it only serves as an index."""
        flat, name, (*_, place) = self.flat, step.name, step.results
        arrays = [x for x, at in zip(given, step.operands, strict=True) if flat.shapes[at]]
        to.counts = (bool(arrays) or name == "iota") and all(x.counts for x in arrays)
        ranked = None
        if name in ("rev", "convert_element_type", "broadcast_in_dim", "select_n"):
            to.order = next((x.order for x in given if x.order), None)
        elif (
            name == "sort"
            and len(given) == 2
            and (axis := step.eqn.params["dimension"]) in given[0].rows
        ):
            to.order = axis, Owners(given[0].rows[axis].codes)
        elif name in ("sort", "scatter") and len(given) > 1 and given[-1].counts:
            ranked = None if is_index(flat, place) else given[-2].order
        elif step.written.params.get("name") == "rankdata":
            own = [x for x in flat.steps if x.written is step.written]
            rows = self._values[own[0].operands[0]].rows
            if step is own[-1] and rows and len(flat.shapes[place]) == 1:
                ranked = 0, rows[0]
        elif name in ("mul", "div", "dot_general") and kind_of(step) == "f" and not to.counts:
            for k, at in enumerate(step.operands):
                shape, owners = flat.shapes[at], list(given[1 - k].rows.values())
                if not (given[k].counts and owners and max(shape, default=0) == self.units):
                    continue
                # Of rows that came sorted, only a divisor is told from a time in a series.
                keys = self._presorted() if (name, k) == ("div", 1) else frozenset()
                if keys or owners[0].codes in self._orders:
                    axis, sources = shape.index(self.units), to.sources or keys
                    self.sums.append(Sum(number, k, axis, owners[0], sources, not to.moves, True))
        self._orders.update([place] if to.order else [])
        if ranked:
            to.rows[ranked[0]] = ranked[1]
            to.weighted -= {ranked[0]}
            self.sums.append(Sum(number, -1, *ranked, to.sources, not to.moves, ranks=True))

    def _presorted(self) -> frozenset[int]:
        """The columns that the function reads, and by which the rows are in order."""
        read = {x for step in self.flat.steps for x in step.operands}
        arrays = dict(enumerate(self._data, self._parameters)) | self.flat.constants
        columns = (k for k in read & arrays.keys() if np.shape(arrays[k]) == (self.units,))
        rises = {k: np.diff(1.0 * arrays[k]) for k in columns if not self._values[k].counts}
        return frozenset(k for k, x in rises.items() if (x > 0).any() != (x < 0).any())

    def _follow_effects(self, number: int, name: str, given: list[_Value], to: _Value) -> None:
        """An interaction is a column times other data, in a predictor that has the column too."""
        effects = {x for value in given for x in value.effects}
        if name == "mul" and all(x.rows for x in given):
            own = [k for k, x in enumerate(given) if x.effects]
            if len(own) == 1 and not given[own[0]].is_residual:
                effects = {(total, at or (number, own[0])) for total, at in effects}
            elif to.on_theta:
                return
        adds = name in ("add", "sub") and any(x.rows and not x.moves for x in given)
        to.is_residual = (adds and to.on_theta) or any(x.is_residual for x in given)
        is_linear = name in LINEAR - {"concatenate", "stack"} or name == "dot_general"
        if to.rows and not to.on_w and (is_linear or not to.on_theta):
            to.effects = frozenset(effects | {(k, None) for x in given for k in x.summaries})
            self._crossed |= {
                (total, at) for total, at in effects if at and (total, None) in effects
            }

    def _follow_summaries(self, number: int, name: str, given: list[_Value], to: _Value) -> None:
        summaries = frozenset().union(*(x.summaries for x in given))
        in_columns = frozenset().union(*(x.in_columns for x in given))
        if to.moves:
            self._amounts |= summaries
        if to.on_theta:
            product = name in ("mul", "dot_general", "gather")  # which picks a group's coefficient
            by_row = any(x.on_theta and x.rows for x in given)
            if product and not by_row:
                self._covariates |= in_columns
            elif not product:
                self._terms |= in_columns
                for term in given:
                    alone = {x.step for x in self.sums if term.reads <= x.sources}
                    self._outcomes |= term.in_columns & alone
        elif to.moves:
            to.in_columns = in_columns
        elif self.sums and self.sums[-1].step == number:
            made = summaries | in_columns | {number}
            to.summaries, to.in_columns = (
                (frozenset(), made) if self.sums[-1].ranks else (made, frozenset())
            )
        elif to.rows and summaries:
            own = frozenset().union(*(x.sources for x in given if x.rows))
            self._foreign |= {x.step for x in self.sums if not x.sources <= own} & summaries
            to.in_columns = in_columns | summaries
        else:
            to.summaries, to.in_columns = summaries, in_columns

    def _follow_axes(self, number: int, step: Step, shape: tuple[int, ...], to: _Value) -> None:
        name, settings = step.name, step.eqn.params
        given = [self._values[x] for x in step.operands]
        shapes = [self.flat.shapes[x] for x in step.operands]

        def carry(operand: int, moved: dict[int, int]) -> None:
            """Axes that keep their length keep their meaning."""
            for old, new in moved.items():
                value, kept = given[operand], shapes[operand][old] == shape[new]
                if old in value.rows and kept:
                    to.rows.setdefault(new, value.rows[old])
                if shapes[operand][old] > 1 and (
                    old in value.weighted or (old in value.rows and not kept)
                ):
                    to.weighted |= {new}

        def summed(*axes: tuple[int, int]) -> None:
            """Given (operand, axis) for each side of one sum."""
            if any(axis in given[k].weighted for k, axis in axes):
                self._met_w.update(*(given[k].sources for k, _ in axes))
                return
            for k, axis in [x for x in axes if x[1] in given[x[0]].rows][:1]:
                self.sums.append(
                    Sum(number, k, axis, given[k].rows[axis], to.sources, not to.moves)
                )

        def others(operand: int, gone: Sequence[int]) -> list[int]:
            return [k for k in range(len(shapes[operand])) if k not in gone]

        def in_order(axes: Sequence[int], first: int = 0) -> dict[int, int]:
            return {old: first + new for new, old in enumerate(axes)}

        def by_length(operand: int, skipped: Sequence[int] = ()) -> None:
            for old in {*given[operand].rows, *given[operand].weighted} - set(skipped):
                size = shapes[operand][old]
                before = [k for k in others(operand, skipped) if shapes[operand][k] == size]
                after = [k for k, x in enumerate(shape) if x == size]
                if len(before) == len(after):
                    carry(operand, {old: after[before.index(old)]})
                else:
                    to.weighted |= {k for k in range(len(shape)) if after or k not in to.rows}

        if name == "broadcast_in_dim":
            carry(0, dict(enumerate(settings["broadcast_dimensions"])))
        elif name == "transpose":
            carry(0, in_order(settings["permutation"]))
        elif name in RESHAPES:
            for operand in range(len(given)):
                by_length(operand)
        elif name.startswith(("reduce_", "arg")) and "axes" in settings:
            carry(0, in_order(others(0, settings["axes"])))
            for axis in settings["axes"] if name == "reduce_sum" else ():
                summed((0, axis))
            if name in EXTREMES and not to.moves and given[0].rows.keys() & settings["axes"]:
                self._extremes[number] = to.sources
        elif name == "dot_general":
            inner, batch = settings["dimension_numbers"]
            first = len(batch[0])
            for side in (0, 1):
                free = others(side, [*inner[side], *batch[side]])
                carry(side, in_order(batch[side]) | in_order(free, first))
                first += len(free)
            lagged = any(x == self.units and k not in to.rows for k, x in enumerate(shape))
            for left, right in zip(*inner, strict=True) if not lagged else ():
                summed((0, left), (1, right))
        elif name in ("gather", "take"):
            layout = settings.get("dimension_numbers")
            indexed = layout.start_index_map if layout else (0,)
            looked_up = [k for k in indexed if k in given[0].rows or k in given[0].weighted]
            own = [k for k in range(len(shape)) if not layout or k not in layout.offset_dims]
            own = own[: len(shapes[1]) - bool(layout)]
            whole = Owners(), Owners(None, range(self.units))
            by_unit = len(indexed) == len(own) == 1 and given[0].rows.get(indexed[0]) in whole
            if by_unit and not given[1].moves:
                to.rows[own[0]] = Owners(step.operands[1])
                if indexed[0] in given[0].weighted:  # as in w[codes]
                    self._owners.setdefault(shape[own[0]], to.rows[own[0]])
            if any(k in given[0].weighted for k in looked_up) or (looked_up and not to.rows):
                to.weighted |= set(own)
            if not looked_up:
                carry(1, dict(enumerate(own)))
            by_length(0, indexed)
        elif name in ("scatter-add", "add_up", "spread") and self._by_codes(step):
            values = 2 if name == "scatter-add" else 0
            carry(values, {k: k for k in range(1, len(shape))})
            if name != "spread" and shape[0] == self.units != shapes[1][0] and not given[1].moves:
                self._owners.setdefault(shapes[1][0], Owners(step.operands[1]))
                to.rows[0] = Owners()  # each unit's own total
                to.weighted |= given[values].weighted & {0}
            elif 0 in given[values].weighted:
                to.weighted |= {0}
            elif rows := given[values].rows.get(0) or given[1].rows.get(0):
                self.sums.append(Sum(number, values, 0, rows, to.sources, not to.moves))
        elif name.startswith("scatter"):
            layout = settings["dimension_numbers"]
            carry(0, {k: k for k in others(0, layout.scatter_dims_to_operand_dims)})
            by_length(2)
            to.weighted |= set(layout.scatter_dims_to_operand_dims)
        elif step.written.params.get("name") in SEARCHES and _is_opaque(step.eqn):
            for operand in (k for k, x in enumerate(given) if x.rows):  # those searched for
                by_length(operand)
        elif _is_opaque(step.eqn) or any(len(x) not in (0, len(shape)) for x in shapes):
            if any(x.weighted for x in given):
                to.weighted = frozenset(range(len(shape)))
            for operand in range(len(given)) if not to.weighted else ():
                by_length(operand)
        else:
            for operand, sizes in enumerate(shapes):
                carry(operand, {k: k for k in range(len(sizes))})
            if name == "rev":
                for axis in to.rows.keys() & settings["dimensions"]:
                    to.rows[axis] = to.rows[axis].sliced(shape[axis], slice(None, None, -1))
            elif name == "slice":
                ends = settings["start_indices"], settings["limit_indices"]
                windows = list(map(slice, *ends, settings["strides"] or [1] * len(shape)))
                for axis in (k for k in given[0].rows if FEW < shape[k] < shapes[0][k]):
                    to.rows[axis] = given[0].rows[axis].sliced(shapes[0][axis], windows[axis])
                    to.weighted -= {axis} - given[0].weighted
            elif name == "cumsum" and to.on_theta:  # of data alone, it is a series' past
                summed((0, settings["axis"]))
            elif name == "sort" and (axis := settings["dimension"]) in to.rows:
                if len(given) == 1 and is_summarised_without(self.flat, step.results[0], self._w):
                    summed((0, axis))  # a quantile, or a trimmed mean
                del to.rows[axis]
                to.weighted |= {axis}

    def _by_codes(self, step: Step) -> bool:
        """Whether it adds rows into the first axis, as segment_sum does."""
        layout, codes = step.eqn.params.get("dimension_numbers"), self.flat.shapes[step.operands[1]]
        if layout is None:
            return len(codes) == 1
        axes = layout.scatter_dims_to_operand_dims, layout.inserted_window_dims
        return len(codes) == 2 and axes == ((0,), (0,)) and 0 not in layout.update_window_dims

    def _counts(self) -> list[Count]:
        summed = ((self.flat.steps[x.step], x) for x in self.sums if x.turn is None)
        powers: dict[float, int] = {
            self.flat.shapes[a.operands[b.operand]][b.axis]: 1 for a, b in summed
        }
        for n in self._owners:
            powers |= {n * n: 2, n * (n - 1): 2, n * (n - 1) / 2: 2}
            powers |= dict.fromkeys(range(n - min(10, n // 10), n + 1), 1)
        numbers = {
            place: float(x)
            for place, x in self.flat.constants.items()
            if not self.flat.shapes[place] and _is_real(x)
        }
        counts = []
        for number, step in enumerate(self.flat.steps):
            name, operands = step.name, step.operands
            if name in FOLDED and all(x in numbers for x in operands):
                with np.errstate(all="ignore"):
                    numbers[step.results[0]] = FOLDED[name](*(numbers[x] for x in operands))
            elif name in ("mul", "div") and kind_of(step) == "f":
                for operand, x in enumerate(abs(numbers.get(place, 0)) for place in operands):
                    if x and (power := powers.get(x) or -powers.get(round(1 / x, 6), 0)):
                        counts.append(Count(number, operand, power))
        return counts


def _is_real(number: Any) -> bool:
    return isinstance(number, int | float) or str(getattr(number, "dtype", "")).startswith(
        ("float", "int")
    )


def _is_even(array: Any) -> bool:
    """Whether it rises or falls in equal steps, as positions do."""
    if not isinstance(array, np.ndarray) or array.ndim != 1 or array[0] == array[1]:
        return False
    return np.allclose(np.diff(1.0 * array), 1.0 * array[1] - array[0], atol=0)


def _is_opaque(eqn: JaxprEqn) -> bool:
    """A function with a derivative rule, such as softplus, works on each entry by itself."""
    if eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
        return update_of(eqn) is not None
    return any(True for _ in inner_programs(eqn)) or "callback" in eqn.primitive.name


def _columns(array: Any) -> set[bytes]:
    """How each column that varies begins."""
    if not isinstance(array, np.ndarray) or array.ndim not in (1, 2) or not array.size:
        return set()
    return {x.tobytes() for x in np.atleast_2d(array[:64].T).astype(float) if (x != x[0]).any()}
