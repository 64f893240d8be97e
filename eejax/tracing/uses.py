"""What later steps do with a value of a flat program."""

import math
from collections.abc import Callable, Iterator

from eejax.execution.programs import COMPARISONS, type_of
from eejax.tracing.flat import Flat, Step

# These move entries about, and leave their values.
MOVES = {"broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "transpose", "rev"}
MOVES |= {"slice", "dynamic_slice", "gather", "take", "copy", "concatenate", "stack", "unstack"}
LINEAR = MOVES | {"mul", "div", "add", "sub", "neg", "abs", "select_n"}


def users(
    flat: Flat, first: int, passes: Callable[[Step], bool]
) -> Iterator[tuple[Step, set[int]]]:
    """The steps that read a value, directly or through those that pass it on, and its places."""
    reached = {first}
    for step in flat.steps:
        if not reached.isdisjoint(step.operands):
            yield step, reached
            if passes(step):
                reached.update(step.results)


def is_cut(flat: Flat, place: int) -> bool:
    """Whether it reaches a comparison or a rounding, through which it has no derivative."""

    def cuts(step: Step) -> bool:
        name, kinds = step.eqn.primitive.name, step.eqn.outvars
        if name in COMPARISONS:
            return step.operands[0] != step.operands[1]  # which is isnan
        whole = any(getattr(x.aval, "dtype", None) in ("int32", "int64") for x in kinds)
        return whole or name in ("sign", "floor", "ceil", "round")

    return any(cuts(step) for step, _ in users(flat, place, lambda _: True))


def is_index(flat: Flat, place: int) -> bool:
    def passes(step: Step) -> bool:
        name = step.eqn.primitive.name
        return (
            name in MOVES | {"select_n", "add", "sub", "max", "min"}
            and type_of(step.eqn.outvars[0]).dtype.kind == "i"
        )

    return any(
        step.eqn.primitive.name.startswith(("gather", "scatter", "take"))
        and step.operands[1] in reached
        for step, reached in users(flat, place, passes)
    )


def is_summarised_without(flat: Flat, place: int, w: int) -> bool:
    """Whether it shrinks to a few numbers before it meets w or is returned, or gives ranks."""
    most = math.prod(flat.shapes[place]) / 4
    weighted = {w, *(x for step, _ in users(flat, w, lambda _: True) for x in step.results)}

    def is_long(step: Step) -> bool:
        return any(math.prod(flat.shapes[x]) >= most for x in step.results)

    for step, _ in users(flat, place, is_long):
        if "searchsorted" in step.written.params.get("name", ""):
            last = [x for x in flat.steps if x.written is step.written][-1]
            return not is_index(flat, last.results[0])
        if any(x in weighted and flat.shapes[x] for x in step.operands):
            return False
        if is_long(step) and not set(step.results).isdisjoint(flat.results):
            return False
    return True


def squarings(flat: Flat, w: int) -> list[Step]:
    """The steps that may multiply a unit's weight by itself."""

    def squares(step: Step, reached: set[int]) -> bool:
        name = step.eqn.primitive.name
        if name == "mul":  # not of one unit by another
            pairs = flat.shapes[step.results[0]] not in (flat.shapes[x] for x in step.operands)
            return reached.issuperset(step.operands) and not pairs
        if name == "dot_general":
            return reached.issuperset(step.operands)
        return name in ("integer_pow", "square", "pow") and step.operands[0] in reached

    found = users(flat, w, lambda step: step.eqn.primitive.name in LINEAR)
    return [step for step, reached in found if squares(step, reached)]
