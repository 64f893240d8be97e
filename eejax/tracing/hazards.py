"""Operations at which JAX makes up an answer: a stray index, and a comparison with NaN.

To learn whether such an answer matters, the program is run again with another in its place, so a
value that the function masks afterwards raises no alarm.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eejax.runtime.arrays import Array
from eejax.runtime.jax_internals import (
    RULES,
    JaxprEqn,
    Literal,
    TracedProgram,
    bind,
    is_from_jax,
    unclosed,
)
from eejax.runtime.programs import COMPARISONS, type_of, upstream
from eejax.tracing.flat import CALLS, CONTROLS, FEW, TALLY, Flat, Step, Values
from eejax.tracing.origins import JAX, is_internal, origin

NOTHING = -np.inf  # what an operation reports when all is well
LOOKUPS = ("_take", "take", "take_along_axis", "_take_along_axis")  # JAX's, with the user's indices
ONE_HOT = ("_one_hot", "one_hot")
TAKE_NAN = ("nan", "fmax", "fmin")  # how the names of JAX's functions for missing values start


class Hazard(NamedTuple):
    """A kind of operation that may make up an answer, and how to watch it."""

    is_at: Callable[[JaxprEqn], bool]
    enters: Callable[[str], bool]  # whether to look inside JAX's function of this name
    watched: Callable[[JaxprEqn], Sequence[int]]  # which operands tell
    report: Callable[..., Array]  # from those: the offending number, or NOTHING
    otherwise: Callable[..., list[Array]]  # from all operands: results with another answer
    is_meant: Callable[[JaxprEqn], bool]  # given the operation that stands in the user's source
    of_codes: bool = False  # only if its first operand is made from data


@dataclasses.dataclass(unsafe_hash=True)
class Watched:
    """A program with the sites of some hazards, which must all look into the same functions.

    Those with equal keys share compiled programs. The inputs of `reports` and `results` may go on
    with arrays to put in place of those that the program captured.
    """

    key: Hashable
    hazards: tuple[Hazard, ...]
    program: TracedProgram = dataclasses.field(compare=False)

    def __post_init__(self) -> None:
        self._flat = flat = Flat(self.program, self._enters)
        codes = set(range(len(unclosed(self.program).invars)))
        codes |= {x for x in flat.constants if math.prod(flat.shapes[x]) > FEW}
        codes = flat.users(codes, _keeps_codes)[1]
        self.sites = {
            step: hazard
            for step in flat.steps
            for hazard in self.hazards
            if hazard.is_at(step.eqn) and (not hazard.of_codes or step.operands[0] in codes)
        }
        self._outside = {x for x in flat.items if isinstance(x, Step)}  # of loops and branches

    def _enters(self, eqn: JaxprEqn, _: JaxprEqn) -> bool:
        if eqn.primitive.name == "jit" and is_from_jax(eqn.params["jaxpr"]):
            return self.hazards[0].enters(name_of(eqn)) and not self.hazards[0].is_at(eqn)
        return eqn.primitive.name in (*CALLS, *RULES, *CONTROLS)

    def _watched(self, site: Step) -> list[int]:
        return [site.operands[k] for k in self.sites[site].watched(site.eqn)]

    def _wanted(self) -> list[int]:
        """A site inside a loop needs the loop to run."""
        own = (self._watched(x) if x in self._outside else x.results for x in self.sites)
        return [place for places in own for place in places]

    def reads(self, inputs: int) -> bool:
        """Whether the reports depend on so many of the first inputs."""
        return not upstream(self._flat.items, self._wanted())[1].isdisjoint(range(inputs))

    def reports(self, inputs: Sequence[Array]) -> Array:
        """For each site, the offending number, or NOTHING."""

        def report(site: Step, values: Values) -> Array:
            return self.sites[site].report(site.eqn, *(values[x] for x in self._watched(site)))

        def apply(step: Step, values: Values) -> list[Any]:
            if step.number in (tally := values[TALLY]):  # the worst of a loop's turns
                worst = jnp.maximum(tally[step.number], report(step, values)).astype(float)
                values[TALLY] = tally | {step.number: worst}
            return step.run(values)

        inside = {x.number: np.array(NOTHING) for x in self.sites if x not in self._outside}
        values = self._flat.run(dict(enumerate(inputs)) | {TALLY: inside}, self._wanted(), apply)
        found = {x.number: report(x, values) for x in self.sites if x in self._outside}
        found |= values[TALLY]
        return jnp.array([found[x.number] for x in self.sites], float)

    def results(self, inputs: Sequence[Array], changed: Array) -> list[Array]:
        """With other answers at the sites where `changed` is true."""

        def apply(step: Step, values: Values) -> list[Any]:
            if step not in self.sites:
                return step.run(values)
            others = self.sites[step].otherwise(step.eqn, *step.read(values))
            own = changed[list(self.sites).index(step)]
            return [jnp.where(own, *x) for x in zip(others, step.run(values), strict=True)]

        values = self._flat.run(dict(enumerate(inputs)), self._flat.results, apply)
        return [values[x] for x in self._flat.results]


def _keeps_codes(step: Step, codes: set[int]) -> bool:
    """An index that is made by negating a code is meant to count from the end."""
    negates = step.name in ("neg", "not") or (step.name == "sub" and step.operands[0] not in codes)
    return not negates and step.kind != "b"


def name_of(eqn: JaxprEqn) -> str:
    return eqn.params["name"] if eqn.primitive.name == "jit" else eqn.primitive.name


def _is_indexing(eqn: JaxprEqn) -> bool:
    name = name_of(eqn)
    if name in ONE_HOT:
        return type_of(eqn.invars[0]).size > 1
    indexes = name in ("gather", "dynamic_slice", "dynamic_update_slice") or name[:7] == "scatter"
    return indexes and eqn.primitive.name != "jit" and type_of(eqn.outvars[0]).size > 0


def _indices(eqn: JaxprEqn) -> Sequence[int]:
    own = {"dynamic_slice": slice(1, None), "dynamic_update_slice": slice(2, None)}
    own |= dict.fromkeys(ONE_HOT, slice(1))
    return range(len(eqn.invars))[own.get(name_of(eqn), slice(1, 2))]


def last_starts(eqn: JaxprEqn) -> np.ndarray:
    """For each axis that is indexed, the highest index that is in range."""
    name, shape = name_of(eqn), type_of(eqn.invars[0]).shape
    if name in ONE_HOT:
        return np.array([type_of(eqn.outvars[0]).size // np.prod(shape) - 1])
    if name == "dynamic_update_slice":
        return np.subtract(shape, type_of(eqn.invars[1]).shape)
    if name == "dynamic_slice":
        return np.subtract(shape, eqn.params["slice_sizes"])
    layout = eqn.params["dimension_numbers"]
    if name == "gather":
        return np.subtract(shape, eqn.params["slice_sizes"])[list(layout.start_index_map)]
    sizes = (type_of(eqn.invars[2]).shape[axis] for axis in layout.update_window_dims)
    dropped = (*layout.inserted_window_dims, *layout.operand_batching_dims)
    window = [1 if axis in dropped else next(sizes) for axis in range(len(shape))]
    return np.subtract(shape, window)[list(layout.scatter_dims_to_operand_dims)]


def _stray(eqn: JaxprEqn, *indices: Array) -> Array:
    """The largest index that is out of range, or NOTHING."""
    last = last_starts(eqn)
    if not last.size or not all(np.size(x) for x in indices):
        return np.array(NOTHING)
    if name_of(eqn) in ONE_HOT:  # a row of zeros is how a reference level is coded
        from_one = (jnp.min(indices[0]) >= 1) & (jnp.max(indices[0]) > last[0])
        return jnp.where(from_one, jnp.max(indices[0]), NOTHING)
    if all(isinstance(x, np.ndarray | np.number | int) for x in indices):
        known = np.asarray(indices[0] if len(indices) == 1 else indices)
        return np.max(np.where((known < 0) | (known > last), known, NOTHING))
    starts = jnp.stack(indices) if len(indices) > 1 else indices[0]
    return jnp.max(jnp.where((starts < 0) | (starts > last), starts, NOTHING))


def _another(values: Array) -> Array:
    """Finite values that differ from these."""
    if values.dtype.kind == "f":
        return jnp.where(jnp.isfinite(values), 1 + 2 * jnp.abs(values), 1).astype(values.dtype)
    return values ^ np.ones((), values.dtype)


def _with_other_strays(eqn: JaxprEqn, *operands: Array) -> list[Array]:
    """A write to be dropped lands at the edge, if it adds. Any other answer is simply changed."""
    name, modes = name_of(eqn), jax.lax.GatherScatterMode
    if name == "scatter-add":
        return bind(eqn.replace(params=eqn.params | {"mode": modes.CLIP}), operands)
    (result,) = bind(eqn, operands)
    if name == "gather":
        filling = eqn.replace(params=eqn.params | {"mode": modes.FILL_OR_DROP, "fill_value": True})
        (made_up,) = bind(filling, [jnp.zeros(np.shape(operands[0]), bool), operands[1]])
    else:
        made_up = _stray(eqn, *(operands[k] for k in _indices(eqn))) > NOTHING
    return [jnp.where(made_up, _another(result), result)]


def _asks_for_it(eqn: JaxprEqn) -> bool:
    """Whether the user chose what happens out of range, or the index is not theirs."""
    clips = name_of(eqn)[:7] == "scatter" and eqn.params["mode"] is jax.lax.GatherScatterMode.CLIP
    return is_internal(eqn) or clips or origin(eqn).passes("mode", "fill_value")


def _is_wrapping(eqn: JaxprEqn) -> bool:
    """JAX adds the length of an axis to an index, for use where that is negative."""
    if eqn.primitive.name != "add" or not isinstance(eqn.invars[1], Literal):
        return False
    is_whole = type_of(eqn.outvars[0]).dtype.kind == "i"
    files = (x.co_filename for x in (origin(eqn).through if is_whole else ()))
    return any(x.startswith(JAX) and x.endswith(("indexing.py", "slicing.py")) for x in files)


def _negative(eqn: JaxprEqn, index: Array) -> Array:
    """Positions that rise one by one make a circular lag, and are no codes."""
    lowest, size = jnp.min(index, initial=0), np.size(index)
    is_lag = (size > 1) & jnp.all(jnp.ravel(index) == lowest + np.arange(size))
    return jnp.where((lowest < 0) & ~is_lag, lowest, NOTHING)


def _with_other_entry(eqn: JaxprEqn, index: Array, length: Array) -> list[Array]:
    return [(index + length + 1) % length]


_looks_up = LOOKUPS.__contains__
OUT_OF_RANGE = Hazard(_is_indexing, _looks_up, _indices, _stray, _with_other_strays, _asks_for_it)
NEGATIVE = Hazard(
    _is_wrapping, _looks_up, lambda _: [0], _negative, _with_other_entry, is_internal, True
)


def _reals(eqn: JaxprEqn) -> list[int]:
    kinds = (getattr(x.aval, "dtype", bool) for x in eqn.invars[: eqn.params.get("num_keys")])
    return [k for k, kind in enumerate(kinds) if jnp.issubdtype(kind, jnp.floating)]


def _is_comparing(eqn: JaxprEqn) -> bool:
    name = name_of(eqn)
    if not _reals(eqn):
        return False
    if name in COMPARISONS:
        return eqn.invars[0] is not eqn.invars[1]  # which is isnan
    if name in ("convert_element_type", "call_hi_primitive"):
        return type_of(eqn.outvars[0]).dtype.kind in "biu"
    return name == "searchsorted" or eqn.primitive.name in ("sort", "argmax", "argmin")


def _is_missing(eqn: JaxprEqn, operands: Sequence[Array]) -> Array:
    if name_of(eqn) not in COMPARISONS:
        return functools.reduce(jnp.logical_or, [jnp.isnan(x).any() for x in operands])
    left, right = operands  # a comparison with infinity is a test of being finite
    return (jnp.isnan(left) | jnp.isnan(right)) & ~(jnp.isinf(left) | jnp.isinf(right))


def _missing(eqn: JaxprEqn, *operands: Array) -> Array:
    return jnp.where(jnp.any(_is_missing(eqn, operands)), 1.0, NOTHING)


def _with_other_order(eqn: JaxprEqn, *operands: Array) -> list[Array]:
    """With each comparison with NaN answered the other way."""
    name = name_of(eqn)
    if name in COMPARISONS:
        return [bind(eqn, operands)[0] ^ _is_missing(eqn, operands)]
    if name == "convert_element_type":
        (result,) = bind(eqn, operands)
        return [jnp.where(jnp.isnan(operands[0]), _another(result), result)]
    # NaN counts as the largest, and for argmin as the smallest. Here it goes to the other end.
    end, keys = np.finfo(np.float32).max * (1 if name == "argmin" else -1), _reals(eqn)
    moved = [jnp.where(jnp.isnan(x), end, x) if k in keys else x for k, x in enumerate(operands)]
    return [jnp.where(x == end, np.nan, x) if x.dtype.kind == "f" else x for x in bind(eqn, moved)]


def _is_plain(name: str) -> bool:
    return not name.lstrip("_").startswith(TAKE_NAN)


def _takes_nan(eqn: JaxprEqn) -> bool:
    """Whether it lies in one of JAX's functions that are meant for missing values."""
    return not all(_is_plain(x.co_name) for x in origin(eqn).through)


MISSING = Hazard(_is_comparing, _is_plain, _reals, _missing, _with_other_order, _takes_nan)
