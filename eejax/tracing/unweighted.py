"""Which sums without w are to be judged, and which numbers may stand for the sum of w."""

import collections
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from eejax.runtime.jax_internals import TracedProgram
from eejax.runtime.programs import COMPARISONS
from eejax.tracing.axes import MOVES, Axes, Value, is_index
from eejax.tracing.flat import Flat, Step
from eejax.tracing.origins import is_internal

LINEAR = MOVES | {"mul", "div", "add", "sub", "neg", "abs", "select_n"}
FOLDED: dict[str, Any] = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide}
FOLDED["convert_element_type"] = float


class Count(NamedTuple):
    """A factor or a divisor that may have been written for the sum of w."""

    step: Step
    operand: int
    power: int  # of the number of units


@dataclasses.dataclass
class _Made:
    """The fixed sums in a value: those that are still summaries, and those that made a column."""

    summaries: frozenset[Step] = frozenset()
    in_columns: frozenset[Step] = frozenset()
    # In a linear predictor: each such sum, with any step and operand that multiplied it by data.
    effects: frozenset[tuple[Step, tuple[Step, int] | None]] = frozenset()
    is_residual: bool = False  # data have been added to a function of theta


_Operands = list[tuple[Value, _Made]]


class Unweighted:
    """For a program of (theta, data, w), given the number of theta's arrays.

    Attributes:
        sums: Those without w, but for any that only standardise a covariate, place its knots, or
            project instruments.
        interactions: The steps and operands at which a centred covariate multiplies other data.
        centres: The steps of the sums that are judged only for that.
        columns: The steps of those that only go to make a column, such as a kernel's weights.
        cut: The steps of those that reach a comparison or a rounding.
        cut_overall: Whether those are all of the whole sample, which no weights can empty.
        extremes: The steps that take a maximum or minimum of the units' data alone.
        squarings: The steps that may multiply a unit's weight by itself.
        counts: The factors and divisors that equal the number of units, or are made from it.
        standardises: Whether it has sums that were left out for a covariate.
        for_any_data: Whether all this would be the same for other data of these shapes.
    """

    def __init__(
        self, program: TracedProgram, parameters: int, data: Sequence[Any], known: Sequence[Any]
    ) -> None:
        """`data` has None for an array that is not by unit. `known` are more of the units' data."""
        self.flat, w = (flat := Flat(program)), parameters + len(data)
        arrays = {k: x for k, x in enumerate(data, parameters) if x is not None}
        self.axes = axes = Axes(flat, parameters, arrays, w)
        self.units, sums = axes.units, axes.sums
        self._follow()
        self.cut = {x.step for x in sums if _is_cut(flat, x.step)}
        standardising = self._covariates - self._amounts - self._foreign
        # Groups that are cut twice over must be held fixed in both places.
        grouped = {x.sources for x in sums if x.step in standardising & self.cut}
        same = {x.step for x in sums if x.fixed and x.sources in grouped}
        standardising |= (same & self.cut) - self._amounts
        standardising -= self._outcomes & self.cut
        self.standardises = bool(standardising)
        means = {x.step for x in sums if not x.ranks and x.step.name != "sort"}
        self.centres = standardising & means & {total for total, _ in self._crossed}
        self.interactions = sorted({at for total, at in self._crossed if total in self.centres})
        self.columns = {x.step for x in sums if x.fixed} - self._amounts - self.centres
        projections = {x for x in self.columns if x.name == "dot_general"}
        legal = (standardising - self.centres) | (projections - self._covariates - self._terms)
        sums, observed = [x for x in sums if x.step not in legal], set(range(w))
        self.for_any_data = not (sums or axes.extremes or axes.saw_values)
        if sums or axes.extremes:
            # A captured array may be a grid, unless it meets w or shares a column with the data.
            captured = {k: x for k, x in flat.constants.items() if axes.values[k].rows}
            met = [x for k, x in captured.items() if k in axes.met_w]
            columns = {x for array in (*data, *known, *met) for x in _columns(array)}
            observed |= {k for k, x in captured.items() if columns & _columns(x)}
        self.sums = [x for x in sums if x.sources & observed]
        self.extremes = [step for step, sources in axes.extremes.items() if sources & observed]
        cuts = (x.step for x in self.sums if x.step in self.cut)
        self.cut_overall = all(x.name == "sort" or not flat.shapes[x.results[0]] for x in cuts)
        self.squarings, self.counts = _squarings(flat, w), self._counts()

    def _follow(self) -> None:
        """What becomes of the fixed sums."""
        self._amounts: set[Step] = set()  # theta or w meets them as they are
        self._foreign: set[Step] = set()  # they make a column from other columns than they summed
        self._covariates: set[Step] = set()  # a coefficient multiplies their column
        self._terms: set[Step] = set()  # theta meets their column other than in a product
        self._outcomes: set[Step] = set()  # it does so in a term of only the data that they summed
        self._crossed: set[tuple[Step, tuple[Step, int]]] = set()  # they have an interaction too
        made = collections.defaultdict[int, _Made](_Made)
        for step in self.flat.forward if any(x.fixed for x in self.axes.sums) else ():
            given = [(self.axes.values[x], made[x]) for x in step.operands]
            for place in step.results if step.name != "stop_gradient" else ():
                made[place] = self._summaries(step, given, self.axes.values[place])
                self._effects(step, given, self.axes.values[place], made[place])
        for place in self.flat.results:
            self._amounts |= made[place].summaries
            self._terms |= made[place].in_columns

    def _summaries(self, step: Step, given: _Operands, to: Value) -> _Made:
        """Follow the fixed sums through one step, and note how theta or w meets them."""
        summaries = frozenset().union(*(x.summaries for _, x in given))
        in_columns, sums = frozenset().union(*(x.in_columns for _, x in given)), self.axes.sums
        if to.moves:
            self._amounts |= summaries
        if to.on_theta:
            product = step.name in ("mul", "dot_general", "gather")  # for a group's coefficient
            if product and not any(x.on_theta and x.rows for x, _ in given):
                self._covariates |= in_columns
            elif not product:
                self._terms |= in_columns
                for term, own in given:
                    alone = {x.step for x in sums if term.reads <= x.sources}
                    self._outcomes |= own.in_columns & alone
            return _Made()
        if to.moves:
            return _Made(in_columns=in_columns)
        if total := next((x for x in sums if x.step is step), None):
            every = summaries | in_columns | {step}
            return _Made(in_columns=every) if total.ranks else _Made(every)
        if to.rows and summaries:
            sources = frozenset().union(*(x.sources for x, _ in given if x.rows))
            self._foreign |= {x.step for x in sums if not x.sources <= sources} & summaries
            return _Made(in_columns=in_columns | summaries)
        return _Made(summaries, in_columns)

    def _effects(self, step: Step, given: _Operands, to: Value, made: _Made) -> None:
        """An interaction is a column times other data, in a predictor that has the column too."""
        effects = {x for _, own in given for x in own.effects}
        adds = step.name in ("add", "sub") and any(x.rows and not x.moves for x, _ in given)
        made.is_residual = (adds and to.on_theta) or any(x.is_residual for _, x in given)
        if step.name == "mul" and all(x.rows for x, _ in given):
            own = [k for k, (_, x) in enumerate(given) if x.effects]
            if len(own) == 1 and not made.is_residual:
                effects = {(total, at or (step, own[0])) for total, at in effects}
            elif to.on_theta:
                return
        is_linear = step.name in LINEAR - {"concatenate", "stack"} or step.name == "dot_general"
        if to.rows and not to.on_w and (is_linear or not to.on_theta):
            made.effects = frozenset(effects | {(k, None) for _, x in given for k in x.summaries})
            self._crossed |= {(k, at) for k, at in effects if at and (k, None) in effects}

    def _counts(self) -> list[Count]:
        """Tracing leaves len(w) as a plain number, so a count is known only by its value."""
        flat, summed = self.flat, (x for x in self.sums if x.turn is None and not x.ranks)
        lengths = (flat.shapes[x.step.operands[x.operand]][x.axis] for x in summed)
        powers: dict[float, int] = dict.fromkeys(lengths, 1)
        for n in self.axes.owners:
            powers |= {n * n: 2, n * (n - 1): 2, n * (n - 1) / 2: 2}
            powers |= dict.fromkeys(range(n - min(10, n // 10), n + 1), 1)
        numbers = {k: float(x) for k, x in flat.constants.items() if _is_number(x)}
        counts = []
        for step in flat.steps:
            name, operands = step.name, step.operands
            if name in FOLDED and all(x in numbers for x in operands):
                with np.errstate(all="ignore"):
                    numbers[step.results[0]] = FOLDED[name](*(numbers[x] for x in operands))
            elif name in ("mul", "div") and step.kind == "f":
                for operand, x in enumerate(abs(numbers.get(place, 0)) for place in operands):
                    if x and (power := powers.get(x) or -powers.get(round(1 / x, 6), 0)):
                        counts.append(Count(step, operand, power))
        return counts


def _is_cut(flat: Flat, total: Step) -> bool:
    """Whether it reaches a comparison or a rounding, through which it has no derivative."""

    def cuts(step: Step) -> bool:
        if step.name in COMPARISONS:
            return step.operands[0] != step.operands[1]  # which is isnan
        return step.kind == "i" or step.name in ("sign", "floor", "ceil", "round")

    place, counts = total.results[-1], total.kind == "i" and total.name != "sort"
    if counts and (is_internal(total.written) or is_index(flat, place)):
        return False
    return any(map(cuts, flat.users([place])[0]))


def _squarings(flat: Flat, w: int) -> list[Step]:
    """The steps that may multiply a unit's weight by itself, as least squares by factoring does."""
    steps, reached = flat.users([w], lambda step, _: step.name in LINEAR)

    def squares(step: Step) -> bool:
        if step.name == "mul":  # not of one unit by another
            pairs = flat.shapes[step.results[0]] not in (flat.shapes[x] for x in step.operands)
            return reached.issuperset(step.operands) and not pairs
        if step.name == "dot_general":
            return reached.issuperset(step.operands)
        powers = ("integer_pow", "square", "pow", "svd", "qr")
        return step.name in powers and step.operands[0] in reached

    return list(filter(squares, steps))


def _is_number(value: Any) -> bool:
    kind = str(getattr(value, "dtype", type(value).__name__)).lower()
    return not np.shape(value) and ("float" in kind or "int" in kind)


def _columns(array: Any) -> set[bytes]:
    """How each column that varies begins."""
    if not isinstance(array, np.ndarray) or array.ndim not in (1, 2) or not array.size:
        return set()
    return {x.tobytes() for x in np.atleast_2d(array[:64].T).astype(float) if (x != x[0]).any()}
