"""What later steps do with a value of a flat program."""

import math
from collections.abc import Callable, Iterable

from eejax.runtime.programs import COMPARISONS
from eejax.tracing.flat import Flat, Step
from eejax.tracing.origins import is_internal

FEW = 10  # entries; so few are picked by hand, and are not a sample or its codes
# These move entries about, and leave their values.
MOVES = {"broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "transpose", "rev"}
MOVES |= {"slice", "dynamic_slice", "gather", "take", "copy", "concatenate", "stack", "unstack"}
LINEAR = MOVES | {"mul", "div", "add", "sub", "neg", "abs", "select_n"}


def users(
    flat: Flat, first: Iterable[int], passes: Callable[[Step, set[int]], bool]
) -> tuple[list[Step], set[int]]:
    """The steps that read these values, directly or as others pass them on, and their places."""
    reached = set(first)
    for step in flat.steps * (2 if flat.carried else 1):
        if not reached.isdisjoint(step.operands) and passes(step, reached):
            reached.update(step.results)
    return [step for step in flat.steps if not reached.isdisjoint(step.operands)], reached


def kind_of(step: Step) -> str:
    """NumPy's letter for the type of its last result. `jax.debug.print` has none."""
    dtypes = [None, *(getattr(x.aval, "dtype", None) for x in step.eqn.outvars)]
    return getattr(dtypes[-1], "kind", "")


def keeps_codes(step: Step, codes: set[int]) -> bool:
    """An index that is made by negating a code is meant to count from the end."""
    negates = step.name in ("neg", "not") or (step.name == "sub" and step.operands[0] not in codes)
    return not negates and kind_of(step) != "b"


def is_cut(flat: Flat, total: Step) -> bool:
    """Whether it reaches a comparison or a rounding, through which it has no derivative."""

    def cuts(step: Step) -> bool:
        if step.name in COMPARISONS:
            return step.operands[0] != step.operands[1]  # which is isnan
        return kind_of(step) == "i" or step.name in ("sign", "floor", "ceil", "round")

    place, counts = total.results[-1], kind_of(total) == "i" and total.name != "sort"
    if counts and (is_internal(total.written) or is_index(flat, place)):
        return False
    return any(map(cuts, users(flat, [place], lambda *_: True)[0]))


def is_index(flat: Flat, place: int) -> bool:
    def passes(step: Step, _: set[int]) -> bool:
        return (
            step.name in MOVES | {"select_n", "add", "sub", "max", "min"} and kind_of(step) == "i"
        )

    steps, reached = users(flat, [place], passes)
    lookups = ("gather", "scatter", "take")
    return any(x.name.startswith(lookups) and x.operands[1] in reached for x in steps)


def is_summarised_without(flat: Flat, place: int, w: int) -> bool:
    """Whether it shrinks to a few numbers before it meets w or is returned, or gives ranks."""
    most, weighted = math.prod(flat.shapes[place]) / 4, users(flat, [w], lambda *_: True)[1]

    def is_long(step: Step, *_: object) -> bool:
        return any(math.prod(flat.shapes[x]) >= most for x in step.results)

    for step in users(flat, [place], is_long)[0]:
        if "searchsorted" in step.written.params.get("name", ""):
            last = [x for x in flat.steps if x.written is step.written][-1]
            return not is_index(flat, last.results[0])
        if any(x in weighted and flat.shapes[x] for x in step.operands):
            return False
        if is_long(step) and not set(step.results).isdisjoint(flat.results):
            return False
    return True


def squarings(flat: Flat, w: int) -> list[Step]:
    """The steps that may multiply a unit's weight by itself, as least squares by factoring does."""
    steps, reached = users(flat, [w], lambda step, _: step.name in LINEAR)

    def squares(step: Step) -> bool:
        if step.name == "mul":  # not of one unit by another
            pairs = flat.shapes[step.results[0]] not in (flat.shapes[x] for x in step.operands)
            return reached.issuperset(step.operands) and not pairs
        if step.name == "dot_general":
            return reached.issuperset(step.operands)
        powers = ("integer_pow", "square", "pow", "svd", "qr")
        return step.name in powers and step.operands[0] in reached

    return list(filter(squares, steps))
