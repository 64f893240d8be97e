"""Operations at which JAX makes up an answer: a stray index, and a comparison with NaN.

A program is run again with each of them watched. To learn whether the answer matters, it is run
with another answer in its place, so a value that the function masks afterwards raises no alarm.
"""

import dataclasses
import functools
import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eejax.core.arrays import Array
from eejax.core.jax_internals import JaxprEqn, Literal, TracedProgram, bind, is_from_jax, unclosed
from eejax.execution.programs import (
    COMPARISONS,
    Atom,
    inner_programs,
    run_inlined,
    type_of,
    update_of,
)
from eejax.tracing.origins import EEJAX, JAX, origin
from eejax.tracing.uses import MOVES

NOTHING = -np.inf  # what an operation reports when all is well
CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")
LOOKUPS = ("_take", "take", "take_along_axis", "_take_along_axis")  # JAX's, with the user's indices
ONE_HOT = ("_one_hot", "one_hot")
# The functions in these files make their own indices, and count on JAX's treatment of strays.
OWN_INDICES = ("lax_numpy.py", "setops.py", os.path.join("_src", "scipy"), "experimental")
TAKE_NAN = ("nan", "fmax", "fmin")  # how the names of JAX's functions for missing values start


class Hazard(NamedTuple):
    """A kind of them."""

    is_at: Callable[[JaxprEqn, set[Atom]], bool]  # given the variables that hold inputs' values
    enters: Callable[[str], bool]  # whether to look inside JAX's function of this name
    watched: Callable[[JaxprEqn], Sequence[Atom]]  # the operands that tell
    report: Callable[..., Array]  # from those: the offending number, or NOTHING
    otherwise: Callable[..., list[Array]]  # from all operands: results with another answer
    is_meant: Callable[[JaxprEqn], bool]  # given the operation that stands in the user's source
    excused_by_nan: bool  # a result that is NaN is the right one


def _name(eqn: JaxprEqn) -> str:
    return eqn.params["name"] if eqn.primitive.name == "jit" else eqn.primitive.name


def _is_indexing(eqn: JaxprEqn, _: set[Atom]) -> bool:
    name = _name(eqn)
    if name in ONE_HOT:
        return type_of(eqn.invars[0]).size > 1
    indexes = name in ("gather", "dynamic_slice", "dynamic_update_slice") or name[:7] == "scatter"
    return indexes and eqn.primitive.name != "jit" and type_of(eqn.outvars[0]).size > 0


def _indices(eqn: JaxprEqn) -> Sequence[Atom]:
    first = {"dynamic_slice": slice(1, None), "dynamic_update_slice": slice(2, None)}
    return (
        eqn.invars[:1] if _name(eqn) in ONE_HOT else eqn.invars[first.get(_name(eqn), slice(1, 2))]
    )


def last_starts(eqn: JaxprEqn) -> np.ndarray:
    """For each axis that is indexed, the highest index that is in range."""
    name, shape = _name(eqn), type_of(eqn.invars[0]).shape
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
    last = last_starts(eqn)
    if not last.size or not all(np.size(x) for x in indices):
        return np.array(NOTHING)
    if _name(eqn) in ONE_HOT:  # a row of zeros is how a reference level is coded
        from_one = (jnp.min(indices[0]) >= 1) & (jnp.max(indices[0]) > last[0])
        return jnp.where(from_one, jnp.max(indices[0]), NOTHING)
    if all(isinstance(x, np.ndarray | np.number | int) for x in indices):
        known = np.asarray(indices[0] if len(indices) == 1 else indices)
        return np.max(np.where((known < 0) | (known > last), known, NOTHING))
    starts = jnp.stack(indices) if len(indices) > 1 else indices[0]
    return jnp.max(jnp.where((starts < 0) | (starts > last), starts, NOTHING))


def _another(values: Array) -> Array:
    if values.dtype.kind == "f":
        return jnp.where(jnp.isfinite(values), 1 + 2 * jnp.abs(values), 1).astype(values.dtype)
    return values ^ np.ones((), values.dtype)


def _with_other_strays(eqn: JaxprEqn, *operands: Array) -> list[Array]:
    """A write to be dropped lands at the edge, if it adds. Any other answer is simply changed."""
    name, modes = _name(eqn), jax.lax.GatherScatterMode
    if name == "scatter-add":
        return bind(eqn.replace(params=eqn.params | {"mode": modes.CLIP}), operands)
    (result,) = bind(eqn, operands)
    if name == "gather":
        filling = eqn.replace(params=eqn.params | {"mode": modes.FILL_OR_DROP, "fill_value": True})
        (made_up,) = bind(filling, [jnp.zeros(np.shape(operands[0]), bool), operands[1]])
    else:
        pairs = zip(eqn.invars, operands, strict=True)
        indices = [x for atom, x in pairs if any(atom is index for index in _indices(eqn))]
        made_up = _stray(eqn, *indices) > NOTHING
    return [jnp.where(made_up, _another(result), result)]


def _is_internal(eqn: JaxprEqn) -> bool:
    found = origin(eqn)
    names = [x.co_name for x in found.through if any(y in x.co_filename for y in OWN_INDICES)]
    ours = any(x.co_filename.startswith(EEJAX) for x in found.through)
    return ours or bool(set(names) - {"bincount"})


def _asks_for_it(eqn: JaxprEqn) -> bool:
    clips = _name(eqn)[:7] == "scatter" and eqn.params["mode"] is jax.lax.GatherScatterMode.CLIP
    return _is_internal(eqn) or clips or origin(eqn).passes("mode", "fill_value")


OUT_OF_RANGE = Hazard(
    _is_indexing, LOOKUPS.__contains__, _indices, _stray, _with_other_strays, _asks_for_it, False
)


def _is_wrapping(eqn: JaxprEqn, given: set[Atom]) -> bool:
    """JAX adds the length of an axis to an index, for use where that is negative."""
    if eqn.primitive.name != "add" or given.isdisjoint(_variables(eqn.invars[:1])):
        return False
    if type_of(eqn.outvars[0]).dtype.kind != "i" or not isinstance(eqn.invars[1], Literal):
        return False
    files = (x.co_filename for x in origin(eqn).through)
    return any(x.startswith(JAX) and x.endswith(("indexing.py", "slicing.py")) for x in files)


def _negative(eqn: JaxprEqn, index: Array) -> Array:
    return jnp.max(jnp.where(index < 0, index, NOTHING)) if np.size(index) else np.array(NOTHING)


def _with_other_entry(eqn: JaxprEqn, index: Array, length: Array) -> list[Array]:
    return [(index + length + 1) % length]


# A code of -1 marks a missing label. An index that the function computes may count from the end.
NEGATIVE = Hazard(
    _is_wrapping,
    LOOKUPS.__contains__,
    lambda eqn: eqn.invars[:1],
    _negative,
    _with_other_entry,
    _is_internal,
    False,
)


def _reals(eqn: JaxprEqn) -> list[Atom]:
    keys = eqn.invars[: eqn.params.get("num_keys")]
    return [x for x in keys if jnp.issubdtype(getattr(x.aval, "dtype", bool), jnp.floating)]


def _is_comparing(eqn: JaxprEqn, _: set[Atom]) -> bool:
    name = _name(eqn)
    if not _reals(eqn):
        return False
    if name in COMPARISONS:
        return eqn.invars[0] is not eqn.invars[1]  # which is isnan
    if name in ("convert_element_type", "call_hi_primitive"):
        return type_of(eqn.outvars[0]).dtype.kind in "biu"
    return name == "searchsorted" or eqn.primitive.name in ("sort", "argmax", "argmin")


def _is_missing(eqn: JaxprEqn, operands: Sequence[Array]) -> Array:
    if _name(eqn) not in COMPARISONS:
        return functools.reduce(jnp.logical_or, [jnp.isnan(x).any() for x in operands])
    # A comparison with infinity is a test of being finite.
    return (jnp.isnan(operands[0]) | jnp.isnan(operands[1])) & ~(
        jnp.isinf(operands[0]) | jnp.isinf(operands[1])
    )


def _missing(eqn: JaxprEqn, *operands: Array) -> Array:
    return jnp.where(jnp.any(_is_missing(eqn, operands)), 1.0, NOTHING)


def _with_other_order(eqn: JaxprEqn, *operands: Array) -> list[Array]:
    name = _name(eqn)
    if name in COMPARISONS:
        return [bind(eqn, operands)[0] ^ _is_missing(eqn, operands)]
    if name == "convert_element_type":
        (result,) = bind(eqn, operands)
        return [jnp.where(jnp.isnan(operands[0]), _another(result), result)]
    # NaN counts as the largest, and for argmin as the smallest. Here it goes to the other end.
    end, keys = np.finfo(np.float32).max * (1 if name == "argmin" else -1), _reals(eqn)
    moved = [
        jnp.where(jnp.isnan(x), end, x) if any(atom is key for key in keys) else x
        for atom, x in zip(eqn.invars, operands, strict=True)
    ]
    return [jnp.where(x == end, np.nan, x) if x.dtype.kind == "f" else x for x in bind(eqn, moved)]


def _takes_nan(eqn: JaxprEqn) -> bool:
    return any(x.co_name.lstrip("_").startswith(TAKE_NAN) for x in origin(eqn).through)


MISSING = Hazard(
    _is_comparing,
    lambda name: not name.lstrip("_").startswith(TAKE_NAN),
    _reals,
    _missing,
    _with_other_order,
    _takes_nan,
    True,
)


class Site(NamedTuple):
    eqn: JaxprEqn
    written: JaxprEqn  # it, or the call of JAX's function that holds it


class _Plan(NamedTuple):
    program: TracedProgram
    at: dict[int, "int | list[_Plan]"]  # by position: the number of a site, or programs with some


def _bodies(eqn: JaxprEqn) -> list[TracedProgram]:
    name = eqn.primitive.name
    if name == "while":
        batched = type_of(unclosed(eqn.params["cond_jaxpr"]).outvars[0]).ndim
        return [] if batched else [eqn.params["body_jaxpr"]]
    return list(inner_programs(eqn)) if name in (*CALLS, "scan", "cond") else []


@dataclasses.dataclass(unsafe_hash=True)
class Watched:
    """A program with its hazards of one kind. Those with equal keys share compiled programs."""

    key: Hashable
    hazard: Hazard
    program: TracedProgram = dataclasses.field(compare=False)
    thorough: bool = False  # or else only the first step of a fixed point is watched

    def __post_init__(self) -> None:
        self.sites: list[Site] = []
        self._plan = self._find(self.program, None, [True] * len(unclosed(self.program).invars))

    def _find(self, program: TracedProgram, call: JaxprEqn | None, inputs: list[bool]) -> _Plan:
        """`inputs` says which of its last arguments hold the values of the whole one's inputs."""
        plan = _Plan(program, {})
        pairs = zip(unclosed(program).invars[::-1], inputs[::-1], strict=False)
        given: set[Atom] = {x for x, is_input in pairs if is_input}
        for position, eqn in enumerate(program.eqns):
            if eqn.primitive.name in MOVES and given.intersection(_variables(eqn.invars[:1])):
                given.update(eqn.outvars)
            if self.hazard.is_at(eqn, given):
                plan.at[position] = len(self.sites)
                self.sites.append(Site(eqn, call or eqn))
            elif bodies := _bodies(eqn):
                # JAX reuses the trace of its own function, with the lines of the first caller.
                jaxs = eqn.primitive.name == "jit" and is_from_jax(bodies[0])
                if not jaxs or self.hazard.enters(_name(eqn)):
                    held = [not isinstance(x, Literal) and x in given for x in eqn.invars]
                    inner = [self._find(x, call or (eqn if jaxs else None), held) for x in bodies]
                    if any(x.at for x in inner):
                        plan.at[position] = inner
        return plan

    def reports(self, inputs: Sequence[Array]) -> Array:
        """For each site, the offending number, or NOTHING."""
        return self._vector(self._run(self._plan, inputs, None, results=False)[1])

    def results(self, inputs: Sequence[Array], changed: Array) -> list[Array]:
        """With other answers at the sites where `changed` is true."""
        return self._run(self._plan, inputs, changed, results=True)[0]

    def _vector(self, reports: dict[int, Array]) -> Array:
        return jnp.array([reports.get(k, NOTHING) for k in range(len(self.sites))], float)

    def _needed(self, plan: _Plan, results: bool) -> tuple[set[int], set[Atom]]:
        """The positions of the operations whose results are needed, and the variables."""
        positions, variables = set(), set(_variables(unclosed(plan.program).outvars) * results)
        for position, eqn in reversed(list(enumerate(plan.program.eqns))):
            inner = plan.at.get(position)
            if not variables.isdisjoint(eqn.outvars):
                positions.add(position)
                variables.update(_variables(eqn.invars))
            elif inner is not None:
                watched = self.hazard.watched(eqn) if isinstance(inner, int) else eqn.invars
                variables.update(_variables(watched))
        return positions, variables

    def _run(
        self, plan: _Plan, inputs: Sequence[Array], changed: Array | None, *, results: bool
    ) -> tuple[list[Array], dict[int, Array]]:
        jaxpr, reports = unclosed(plan.program), {}
        given = [*getattr(plan.program, "consts", ()), *inputs]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(atoms: Sequence[Atom]) -> list[Any]:
            return [x.val if isinstance(x, Literal) else known[x] for x in atoms]

        needed = self._needed(plan, results)[0]
        for position, eqn in enumerate(jaxpr.eqns):
            inner, wanted = plan.at.get(position), position in needed
            if isinstance(inner, int) and changed is None:
                reports[inner] = self.hazard.report(eqn, *read(self.hazard.watched(eqn)))
            if isinstance(inner, list) and (wanted or changed is None):
                found, own = self._enter(eqn, inner, read(eqn.invars), changed, wanted)
                reports |= own
            elif wanted:
                found = bind(eqn, read(eqn.invars))
                if isinstance(inner, int) and changed is not None:
                    others = self.hazard.otherwise(eqn, *read(eqn.invars))
                    found = [jnp.where(changed[inner], *x) for x in zip(others, found, strict=True)]
            if wanted:
                known.update(zip(eqn.outvars, found, strict=True))
        return read(jaxpr.outvars) if results else [], reports

    def _enter(
        self,
        eqn: JaxprEqn,
        plans: list[_Plan],
        operands: list[Array],
        changed: Array | None,
        wanted: bool,
    ) -> tuple[list[Array], dict[int, Array]]:
        name = eqn.primitive.name
        if not (wanted or self.thorough) and (update := update_of(eqn)) is not None:
            steps = (x[0] for x in plans[0].at.values() if isinstance(x, list))
            step = next((x for x in steps if x.program is update), None)
            if step is not None and len(unclosed(update).invars) == len(operands):
                return self._run(step, operands, changed, results=False)
        if name in CALLS:
            return self._run(plans[0], operands, changed, results=wanted)

        def run(plan: _Plan, *inputs: Array) -> tuple[list[Any], Array]:
            found, reports = self._run(plan, inputs, changed, results=True)
            types = map(type_of, unclosed(plan.program).outvars)
            typed = [jnp.asarray(x, kind.dtype) for x, kind in zip(found, types, strict=True)]
            return typed, self._vector(reports)

        if name == "cond":
            branches = [functools.partial(run, plan) for plan in plans]
            found, reports = jax.lax.switch(operands[0], branches, *operands[1:])
        else:
            loop = _scan if name == "scan" else _while
            found, reports = loop(eqn, functools.partial(run, plans[0]), operands, self._vector({}))
        return found, {k: reports[k] for k in _numbers(plans)}


def _numbers(plans: list[_Plan]) -> list[int]:
    held = (x for plan in plans for x in plan.at.values())
    return [number for x in held for number in ([x] if isinstance(x, int) else _numbers(x))]


def _variables(atoms: Sequence[Atom]) -> list[Atom]:
    return [x for x in atoms if not isinstance(x, Literal)]


def _scan(
    eqn: JaxprEqn, body: Callable[..., Any], operands: list[Array], nothing: Array
) -> tuple[list[Array], Array]:
    def unsliced(outside: Sequence[Atom], inside: Sequence[Atom]) -> int:
        return sum(type_of(a).ndim == type_of(b).ndim for a, b in zip(outside, inside, strict=True))

    inner = unclosed(eqn.params["jaxpr"])
    whole, carried = unsliced(eqn.invars, inner.invars), unsliced(eqn.outvars, inner.outvars)

    def step(state: tuple[list[Array], Array], rows: list[Array]) -> tuple[Any, list[Array]]:
        found, reports = body(*operands[: whole - carried], *state[0], *rows)
        return (found[:carried], jnp.maximum(state[1], reports)), found[carried:]

    start = operands[whole - carried : whole], nothing
    (state, reports), rows = jax.lax.scan(
        step, start, operands[whole:], eqn.params["length"], eqn.params["reverse"]
    )
    return [*state, *rows], reports


def _while(
    eqn: JaxprEqn, body: Callable[..., Any], operands: list[Array], nothing: Array
) -> tuple[list[Array], Array]:
    split = eqn.params["cond_nconsts"]
    fixed = split + eqn.params["body_nconsts"]

    def going(state: tuple[list[Array], Array]) -> Array:
        return run_inlined(eqn.params["cond_jaxpr"], *operands[:split], *state[0])[0]

    def step(state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        found, reports = body(*operands[split:fixed], *state[0])
        return found, jnp.maximum(state[1], reports)

    return jax.lax.while_loop(going, step, (operands[fixed:], nothing))
