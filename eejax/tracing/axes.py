"""Which axes of each array run over the units, and along which of them w has been multiplied in.

An axis that this forward analysis cannot follow counts as weighted, so it finds too few sums.
"""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from eejax.runtime.jax_internals import JaxprEqn
from eejax.runtime.programs import inner_programs, update_of
from eejax.tracing.flat import FEW, Flat, Step

# These move entries about, and leave their values.
MOVES = {"broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "transpose", "rev"}
MOVES |= {"slice", "dynamic_slice", "gather", "take", "copy", "concatenate", "stack", "unstack"}
RESHAPES = ("reshape", "squeeze", "stack", "unstack", "expand_dims", "copy")
SEARCHES = ("searchsorted", "digitize")
EXTREMES = ("reduce_max", "reduce_min", "argmax", "argmin")


class Owners(NamedTuple):
    """The unit of each entry along an axis."""

    codes: int | None = None  # the place of an array of them; None if they are the units in order
    part: range | None = None  # of those, if they were sliced or reversed

    def sliced(self, size: int, by: slice) -> "Owners":
        return Owners(self.codes, (self.part or range(size))[by])


class Sum(NamedTuple):
    """A sum over units, a quantile or a ranking, that lacks the weights."""

    step: Step
    operand: int  # which of the step's operands should have had the weights; -1 for its result
    axis: int
    owners: Owners
    sources: frozenset[int]  # the places of the arrays that it sums over
    fixed: bool  # it is free of theta and w
    ranks: bool = False  # that value follows the number of units below each
    turn: int | None = None  # the place of the row's number, if a loop adds one at a time


@dataclasses.dataclass
class Value:
    """What is known of one array of the program."""

    rows: dict[int, Owners] = dataclasses.field(default_factory=dict)  # by axis
    weighted: frozenset[int] = frozenset()  # axes
    on_w: bool = False
    on_theta: bool = False
    sources: frozenset[int] = frozenset()
    reads: frozenset[int] = frozenset()  # the sources, and those that weighted sums have used up
    order: tuple[int, Owners] | None = None  # the axis and the rows, if it is their argsort
    row: tuple[Owners, int] | None = None  # in a loop over rows, those and the place of its number
    counts: bool = False  # it is made from positions alone, as len(w) - arange(len(w)) is

    @property
    def moves(self) -> bool:
        return self.on_theta or self.on_w


class Axes:
    """For a program of (theta, data, w), given the arrays of the data that may be by unit."""

    def __init__(self, flat: Flat, parameters: int, data: dict[int, Any], w: int) -> None:
        self.flat, self._arrays, self._w = flat, data | flat.constants, w
        (self.units,) = flat.shapes[w]
        self.owners = {self.units: Owners()}  # by the length of an axis
        self.values = collections.defaultdict[int, Value](Value)
        self.values |= dict.fromkeys(range(parameters), Value(on_theta=True))
        self.values[w] = Value({0: Owners()}, frozenset({0}), on_w=True)
        self.saw_values = False  # it looked at the numbers in the data, and not just their shapes
        self._follow()
        if len(self.owners) > 1 or flat.carried:  # with what was learnt on the way
            self._follow()
        del self._arrays  # this may outlive the data

    def _follow(self) -> None:
        self.sums: list[Sum] = []  # those without w
        self.met_w: set[int] = set()  # the sources of the others
        self.extremes: dict[Step, frozenset[int]] = {}  # the sources of each of the data alone
        self.holds_fixed = False  # it marks some data as constants with stop_gradient
        for place in self._arrays:
            shape, own = self.flat.shapes[place], frozenset({place})
            axes = [k for k, size in enumerate(shape) if size in self.owners and size > 1]
            if len(axes) == 1:
                rows, even = {axes[0]: self.owners[shape[axes[0]]]}, self.flat.constants.get(place)
                self.values[place] = Value(rows, sources=own, reads=own, counts=_is_even(even))
            elif axes:  # units by units: a given operator, such as a matrix of neighbours or lags
                self.values[place] = Value(weighted=frozenset(axes))
        for step in self.flat.steps:
            for place in step.results:
                self.values[place] = self._through(step, place)

    def _through(self, step: Step, place: int) -> Value:
        """What is known of one of a step's results, from what is known of its operands."""
        given = [self.values[x] for x in step.operands]
        result = Value(
            on_w=any(x.on_w for x in given),
            on_theta=any(x.on_theta for x in given),
            sources=frozenset().union(*(x.sources for x in given)),
            reads=frozenset().union(*(x.reads for x in given)),
        )
        if step.name == "stop_gradient" and not result.moves:
            self.holds_fixed |= bool(result.sources)
            return Value()
        if any(x.rows or x.weighted for x in given):
            self._follow_axes(step, self.flat.shapes[place], result)
        if place == step.results[-1]:
            self._follow_turns(step, given, result)
            self._follow_ranks(step, given, result)
        if not (result.rows or result.row) and result.moves:
            result.sources = frozenset()
        return result

    def _follow_turns(self, step: Step, given: list[Value], to: Value) -> None:
        """A loop may take one row at a time, and add them up or stack them again."""
        flat, shape = self.flat, self.flat.shapes[place := step.results[0]]
        to.row = next((x.row for x in given if x.row and place not in flat.carried), None)
        if step.turn is not None:
            to.row = (given[0].rows[0], step.turn) if 0 in given[0].rows else None
        elif step.name == "dynamic_slice":
            for axis in (k for k in given[0].rows if shape[k] == 1):
                to.row = given[0].rows[axis], step.operands[1 + axis]
        elif step.name == "copy" and not given[0].rows:
            for axis in (k for k, size in enumerate(shape) if size in self.owners):
                to.weighted |= {axis} if to.on_w else set()
                if to.row:
                    to.rows[axis], to.row = self.owners[shape[axis]], None
        elif step.name in ("add", "sub"):
            for k in (k for k in (0, 1) if step.operands[1 - k] in flat.carried):
                (after, last), term = flat.carried[step.operands[1 - k]], given[k]
                is_read = last in flat.results or any(last in x.operands for x in flat.steps)
                # A running total of the data alone is a series' past.
                if after == place and term.row and not term.on_w and (is_read or term.on_theta):
                    (rows, turn), to.row = term.row, None
                    self.sums.append(Sum(step, k, 0, rows, to.sources, not to.moves, turn=turn))

    def _follow_ranks(self, step: Step, given: list[Value], to: Value) -> None:
        """A position among sorted rows counts the units below it, unless it serves as an index."""
        flat, name, place, ranked = self.flat, step.name, step.results[-1], None
        arrays = [x for x, at in zip(given, step.operands, strict=True) if flat.shapes[at]]
        to.counts = (bool(arrays) or name == "iota") and all(x.counts for x in arrays)
        axis = step.eqn.params.get("dimension", 0)
        if name in ("rev", "convert_element_type", "broadcast_in_dim", "select_n"):
            to.order = next((x.order for x in given if x.order), None)
        elif name == "sort" and len(given) == 2 and axis in given[0].rows:
            to.order = axis, Owners(given[0].rows[axis].codes)
        elif name in ("sort", "scatter") and len(given) > 1 and given[-1].counts:
            ranked = None if is_index(flat, place) else given[-2].order
        elif step.written.params.get("name") == "rankdata":
            own = [x for x in flat.steps if x.written is step.written]
            rows = self.values[own[0].operands[0]].rows if step is own[-1] else {}
            ranked = (0, rows[0]) if rows and len(flat.shapes[place]) == 1 else None
        elif name in ("mul", "div", "dot_general") and step.kind == "f" and not to.counts:
            for k in (k for k in (0, 1) if given[k].counts and given[1 - k].rows):
                shape, other = (flat.shapes[step.operands[x]] for x in (k, 1 - k))
                (along, owners), *_ = given[1 - k].rows.items()
                # Of rows that came sorted, only a divisor is told from a time in a series.
                keys = self._presorted() if (name, k) == ("div", 1) else frozenset()
                is_sorted = keys or (owners.codes is not None and self.values[owners.codes].order)
                if is_sorted and other[along] == self.units in shape:
                    axis, sources = shape.index(self.units), to.sources or keys
                    self.sums.append(Sum(step, k, axis, owners, sources, not to.moves, True))
        if ranked:
            to.rows[ranked[0]] = ranked[1]
            to.weighted -= {ranked[0]}
            self.sums.append(Sum(step, -1, *ranked, to.sources, not to.moves, ranks=True))

    def _presorted(self) -> frozenset[int]:
        """The columns that the function reads, and by which the rows are in order."""
        self.saw_values = True
        read = {x for step in self.flat.steps for x in step.operands} & self._arrays.keys()
        columns = (k for k in read if self.flat.shapes[k] == (self.units,))
        rises = {k: np.diff(1.0 * self._arrays[k]) for k in columns if not self.values[k].counts}
        return frozenset(k for k, x in rises.items() if (x > 0).any() != (x < 0).any())

    def _follow_axes(self, step: Step, shape: tuple[int, ...], to: Value) -> None:
        """Carry the units' axes through one step, and note any sum along them that lacks w."""
        name, settings = step.name, step.eqn.params
        given = [self.values[x] for x in step.operands]
        shapes = [self.flat.shapes[x] for x in step.operands]

        def carry(operand: int, moved: dict[int, int]) -> None:
            """Axes that keep their length keep their meaning."""
            for old, new in moved.items():
                value, kept = given[operand], shapes[operand][old] == shape[new]
                if old in value.rows and kept:
                    to.rows.setdefault(new, value.rows[old])
                is_lost = old in value.rows and not kept
                if shapes[operand][old] > 1 and (old in value.weighted or is_lost):
                    to.weighted |= {new}

        def summed(*axes: tuple[int, int]) -> None:
            """Given (operand, axis) for each side of one sum."""
            if any(axis in given[k].weighted for k, axis in axes):
                self.met_w.update(*(given[k].sources for k, _ in axes))
                return
            for k, axis in [x for x in axes if x[1] in given[x[0]].rows][:1]:
                rows = given[k].rows[axis]
                self.sums.append(Sum(step, k, axis, rows, to.sources, not to.moves))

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
                self.extremes[step] = to.sources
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
                    self.owners.setdefault(shape[own[0]], to.rows[own[0]])
            if any(k in given[0].weighted for k in looked_up) or (looked_up and not to.rows):
                to.weighted |= set(own)
            if not looked_up:
                carry(1, dict(enumerate(own)))
            by_length(0, indexed)
        elif name in ("scatter-add", "add_up", "spread") and self._by_codes(step):
            values = 2 if name == "scatter-add" else 0
            carry(values, {k: k for k in range(1, len(shape))})
            if name != "spread" and shape[0] == self.units != shapes[1][0] and not given[1].moves:
                self.owners.setdefault(shapes[1][0], Owners(step.operands[1]))
                to.rows[0] = Owners()  # each unit's own total
                to.weighted |= given[values].weighted & {0}
            elif 0 in given[values].weighted:
                to.weighted |= {0}
            elif rows := given[values].rows.get(0) or given[1].rows.get(0):
                self.sums.append(Sum(step, values, 0, rows, to.sources, not to.moves))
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
                if len(given) == 1 and _is_summarised_without(self.flat, step.results[0], self._w):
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


def is_index(flat: Flat, place: int) -> bool:
    """Whether a whole number comes to serve as a position in an array."""

    def passes(step: Step, _: set[int]) -> bool:
        return step.name in MOVES | {"select_n", "add", "sub", "max", "min"} and step.kind == "i"

    steps, reached = flat.users([place], passes)
    lookups = ("gather", "scatter", "take")
    return any(x.name.startswith(lookups) and x.operands[1] in reached for x in steps)


def _is_summarised_without(flat: Flat, place: int, w: int) -> bool:
    """Whether it shrinks to a few numbers before it meets w or is returned, or gives ranks."""
    most, weighted = math.prod(flat.shapes[place]) / 4, flat.users([w])[1]

    def is_long(step: Step, *_: object) -> bool:
        return any(math.prod(flat.shapes[x]) >= most for x in step.results)

    for step in flat.users([place], is_long)[0]:
        if "searchsorted" in step.written.params.get("name", ""):
            last = [x for x in flat.steps if x.written is step.written][-1]
            return not is_index(flat, last.results[0])
        if any(x in weighted and flat.shapes[x] for x in step.operands):
            return False
        if is_long(step) and not set(step.results).isdisjoint(flat.results):
            return False
    return True


def _is_even(array: Any) -> bool:
    """Whether it rises or falls in equal steps, as positions do."""
    steps = np.diff(1.0 * array) if isinstance(array, np.ndarray) and array.ndim == 1 else [0]
    return steps[0] != 0 and np.allclose(steps, steps[0], atol=0)


def _is_opaque(eqn: JaxprEqn) -> bool:
    """A function with a derivative rule, such as softplus, works on each entry by itself."""
    if eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
        return update_of(eqn) is not None
    return any(True for _ in inner_programs(eqn)) or "callback" in eqn.primitive.name
