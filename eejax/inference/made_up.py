"""Refusing a function whose value rests on an answer that JAX made up."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from eejax.runtime.arrays import Array, NDArray, PyTree
from eejax.runtime.compiled import compiled, shared_jit
from eejax.runtime.errors import DataError
from eejax.runtime.jax_internals import TracedProgram, Tracer, with_constants
from eejax.runtime.programs import captured_arrays, inputs_read, run_inlined
from eejax.tracing.fingerprints import identity
from eejax.tracing.freezing import frozen
from eejax.tracing.hazards import MISSING, NEGATIVE, NOTHING, OUT_OF_RANGE, Watched, last_starts
from eejax.tracing.origins import origin
from eejax.tracing.traced import Traced

INDICES = OUT_OF_RANGE, NEGATIVE
MOST_TRIED = 20  # sites whose answers are changed one at a time


def _nudged(first: PyTree) -> PyTree:
    """Off a start of zeros or an exact root, where a term may vanish."""
    rng = np.random.default_rng(0)
    return jax.tree.map(lambda x: x + rng.uniform(5e-4, 1e-3, np.shape(x)).astype(x.dtype), first)


def _places(watched: Watched) -> tuple[object, ...]:
    """Equal programs may have their sites in another order."""
    return tuple(origin(site.written)[:2] for site in watched.sites)


def _unmeant(watched: Watched) -> NDArray:
    return np.array([not x.is_meant(site.written) for site, x in watched.sites.items()], bool)


def _matter(watched: Watched, inputs: list[Array], trials: Array) -> Array:
    """The sites at which another answer changes the result, unless a missing value makes it NaN."""

    def results(changed: Array) -> Array:
        return jnp.concatenate([jnp.ravel(x) for x in watched.results(inputs, changed)]) * 1.0

    usual, values = jnp.split(jax.lax.map(results, jnp.vstack([trials[0] & False, trials])), [1])
    same = (values == usual) | (abs(values - usual) <= 1e-10 * abs(usual))
    same |= jnp.isnan(usual) & (jnp.isnan(values) | (MISSING in watched.hazards))
    harmful = trials & ~same.all(axis=1, keepdims=True)
    return jnp.where(harmful[:-1].any(), harmful[:-1].any(axis=0), harmful[-1])


_reports, _compiled_matter = compiled(static=1)(Watched.reports), compiled(static=1)(_matter)


def _trials(suspect: NDArray) -> NDArray:
    """The sites to change: each alone, and all at once, since two may stand in for each other."""
    alone = np.flatnonzero(suspect)[:MOST_TRIED, None] == np.arange(len(suspect))
    return alone if len(alone) == 1 else np.vstack([alone, suspect])


def _refusal(watched: Watched, number: int, index: float, holders: str = "") -> DataError:
    site, hazard = list(watched.sites.items())[number]
    line = origin(site.written).shown
    if hazard is MISSING:
        return DataError(
            f"A missing value{f' in {holders}' * bool(holders)} reaches a comparison, a sort or a "
            "conversion to whole numbers, where it would silently count as a number or as false. "
            "Drop those rows or fill them in, or say what they contribute, as in "
            f"jnp.where(jnp.isnan(x), 0, ...).{line}"
        )
    if hazard is NEGATIVE:
        return DataError(
            f"The index {index:.0f} in the data is out of range, and JAX would silently count it "
            "from the end. Codes that count from 0 need no `- 1`. pandas gives a missing label the "
            "code -1: drop those rows, or give them a level of their own. If it is meant, index "
            f"with `codes % length`.{line}"
        )
    last, name = last_starts(site.eqn), site.name
    allowed = f", where the indices run from 0 to {last[0]}" if len(last) == 1 else ""
    effect = "drop what is written there" if name[:7] == "scatter" else "use another entry"
    meant = (
        ' If that is meant, pass mode=, as in x.at[i].get(mode="clip") or '
        'segment_sum(..., mode="drop").'
    )
    if "one_hot" in site.eqn.params.get("name", name):
        effect, meant = "give it a row of zeros", ""
    return DataError(
        f"The index {index:.0f} is out of range{allowed}, and JAX would silently {effect}. Codes "
        "must count from 0 without gaps: make them with np.unique(labels, return_inverse=True)[1]."
        f"{meant}{line}"
    )


def _require_harmless(watched: Watched, arguments: Sequence[PyTree], holders: str = "") -> None:
    """Each stage is dearer than the last, and most functions pass the first."""
    inputs = jax.tree.leaves(arguments)
    if not watched.sites or not (np.asarray(_reports(watched, inputs)) > NOTHING).any():
        return
    watched = dataclasses.replace(watched, key=(watched.key, _places(watched)))
    reports = np.asarray(_reports(watched, inputs))
    if not (suspect := (reports > NOTHING) & _unmeant(watched)).any():
        return
    nudged = jax.tree.leaves([_nudged(arguments[0]), *arguments[1:]])
    if (found := np.asarray(_compiled_matter(watched, nudged, _trials(suspect)))).any():
        raise _refusal(watched, int(found.argmax()), reports[found.argmax()], holders)


def require_in_range(function: Traced, *arguments: PyTree, moving: bool | None = None) -> None:
    """With `moving`, only if whether the indices depend on the first argument is as it says."""
    if not function.analysis(INDICES, lambda: bool(Watched(None, INDICES, function.jaxpr).sites)):
        return
    watched = Watched(function, INDICES, function.jaxpr)
    if moving in (None, watched.reads(len(jax.tree.leaves(arguments[0])))):
        _require_harmless(watched, arguments)


def _may_hold_nan(program: TracedProgram, inputs: Sequence[Array]) -> bool:
    reals = (
        x for x in (*inputs, *captured_arrays(program)) if jnp.issubdtype(x.dtype, jnp.floating)
    )
    return any(isinstance(x, Tracer) or np.isnan(x).any() for x in reals)


def may_make_up(function: Traced) -> bool:
    """Whether finite data could lead it to a stray index, or to compare a captured NaN."""
    return bool(Watched(function, INDICES, function.jaxpr).sites) or _may_hold_nan(
        function.jaxpr, ()
    )


def require_no_nan_compared(function: Traced, *arguments: PyTree, holders: str) -> None:
    """`holders` names the arguments that have missing values, if any do."""
    if holders or function.analysis("captures NaN", lambda: _may_hold_nan(function.jaxpr, ())):
        _require_harmless(Watched(function, (MISSING,), function.jaxpr), arguments, holders)


def require_nothing_made_up(function: Traced, *arguments: PyTree) -> None:
    """Refuse a derived function that has a stray index, or compares a missing value."""
    require_in_range(function, *arguments)
    leaves = zip(jax.tree.leaves(arguments), inputs_read(function.jaxpr), strict=True)
    if _may_hold_nan(function.jaxpr, [x for x, read in leaves if read]):
        _require_harmless(Watched(function, (MISSING,), function.jaxpr), arguments)


def unless_made_up(root: Array, program: TracedProgram, start: Array, *others: Array) -> jax.Array:
    """The root of a program of these arguments. Inside a JAX program it cannot raise, so is NaN."""
    count, rest = len(others), (*others, *program.consts)
    # What it captured is passed in as `rest`, so that calls can share a compiled program.
    bare = with_constants(program, [0] * len(program.consts))

    def of_all(theta: Array, *rest: Array) -> list[Array]:
        return run_inlined(with_constants(bare, rest[count:]), theta, *rest[:count])

    for hazards in (INDICES, (MISSING,)) if _may_hold_nan(program, others) else (INDICES,):
        watched = Watched(None, hazards, program)
        if not (suspect := _unmeant(watched)).any():
            continue
        function = functools.partial(_harmful, Watched(None, hazards, frozen(bare)), suspect)
        closed = frozen(jax.make_jaxpr(of_all)(start, *rest))
        steps = identity(closed)
        key = steps, hazards, _places(watched)
        harmful = jax.jit(function) if steps is None else shared_jit(key, function, closed)
        reports = harmful(*jax.lax.stop_gradient((root, start, *rest)))
        if isinstance(reports, Tracer):
            root = root * jnp.where((reports > NOTHING).any(), jnp.nan, 1).astype(root.dtype)
        elif (found := np.asarray(reports) > NOTHING).any():
            raise _refusal(watched, int(found.argmax()), np.asarray(reports)[found][0])
    return jnp.asarray(root)


def _harmful(watched: Watched, suspect: NDArray, root: Array, start: Array, *rest: Array) -> Array:
    """The reports of the sites whose answers matter."""
    theta = jnp.where(jnp.isnan(root), start, root)
    reports = watched.reports([theta, *rest])
    matter = functools.partial(_matter, watched, [_nudged(theta), *rest], _trials(suspect))
    is_seen = ((reports > NOTHING) & suspect).any()
    return jnp.where(jax.lax.cond(is_seen, matter, lambda: suspect & False), reports, NOTHING)
