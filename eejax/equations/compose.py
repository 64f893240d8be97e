"""Building equations from rows and from each other."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.tree_util import KeyPath

from eejax.runtime.arrays import Array, PyTree
from eejax.runtime.errors import DataError, few
from eejax.runtime.programs import inputs_read
from eejax.runtime.settings import usual_arithmetic
from eejax.tracing.constants import densified

Columns: TypeAlias = str | Sequence[str | float]
Equation: TypeAlias = Callable[[PyTree, PyTree, jax.Array], PyTree]


@dataclasses.dataclass(frozen=True)
class Rowwise:
    """What `rowwise` returns. The engine knows by this type that it may pad the rows."""

    psi: Callable[[PyTree, PyTree], PyTree]

    @usual_arithmetic
    def __call__(self, theta: PyTree, data: PyTree, w: Array) -> PyTree:
        found, tree = jax.tree.flatten_with_path(densified(data))
        leaves = [leaf for _, leaf in found]
        by_row = [jnp.shape(leaf)[:1] == (len(w),) for leaf in leaves]
        # In a stack, other equations may read arrays of other lengths, such as risk sets.
        foreign = [k for k, leaf in enumerate(leaves) if jnp.ndim(leaf) and not by_row[k]]
        for place in foreign:
            leaves[place] = jnp.zeros_like(leaves[place], shape=jnp.shape(leaves[place])[1:])

        def psi(leaves: list[Array], _: Array) -> PyTree:
            return self.psi(theta, jax.tree.unflatten(tree, leaves))

        each_row = jax.vmap(psi, ([0 if own else None for own in by_row], 0))
        if foreign:
            read = inputs_read(jax.make_jaxpr(each_row)(leaves, w))
            if misread := [found[place] for place in foreign if read[place]]:
                raise wrong_length(*misread[0], len(w))
        return jax.tree.map(lambda values: jnp.tensordot(w, values, axes=1), each_row(leaves, w))


def wrong_length(path: KeyPath, leaf: Array, units: int) -> DataError:
    return DataError(
        f"A row-wise equation needs {units} rows, one per unit, but data"
        f"{jax.tree_util.keystr(path)} has {len(leaf)}. Close over arrays that are constants, and "
        "group rows with cluster=."
    )


class Requirement(NamedTuple):
    """What an equation of the catalogue assumes of each row. It is checked before solving."""

    column: Columns
    holds: Callable[[PyTree, Array], Array]  # (data, own parameters) to a truth for each row
    wording: str  # follows "must"
    remedy: str


class Regression(NamedTuple):
    """What the equations that build on a `glm` need to know of it."""

    y: str
    x: Columns
    family: str
    offset: str | None


@dataclasses.dataclass(frozen=True)
class Part:
    """A row-wise equation that is handed its own part of theta, under whatever name it has."""

    psi: Callable[[PyTree, PyTree, PyTree], PyTree]  # (own parameters, all parameters, row)
    requirements: tuple[Requirement, ...] = ()
    regression: Regression | None = None
    # Makes the equation again, to suit the others in its stack.
    within: Callable[[Mapping[str, Equation]], "Part"] | None = None
    path: tuple[str, ...] = ()

    def own(self, theta: PyTree) -> PyTree:
        return functools.reduce(operator.getitem, self.path, theta)

    def __call__(self, theta: PyTree, data: PyTree, w: Array) -> PyTree:
        return Rowwise(lambda theta, row: self.psi(self.own(theta), theta, row))(theta, data, w)


@dataclasses.dataclass(frozen=True)
class Stack:
    """What `stack` returns. The engine looks into its parts, to check each by name."""

    parts: tuple[tuple[str, Equation], ...]

    def __call__(self, theta: PyTree, data: PyTree, w: jax.Array) -> dict[str, PyTree]:
        names = [name for name, _ in self.parts]
        if not isinstance(theta, dict) or set(theta) != set(names):
            raise DataError(f"`init` must be a dict with the keys of the stack: {few(names, 12)}.")
        return {name: equation(theta, data, w) for name, equation in self.parts}


def rowwise(psi: Callable[[PyTree, PyTree], PyTree]) -> Equation:
    """Turn one row's contribution into the equation sum_i w_i psi(theta, row_i).

    A scalar in `data` is passed to every row, and its value can change without compiling again.

    Example:
        >>> mean = ee.rowwise(lambda theta, row: row["y"] - theta)
        >>> ee.solve(mean, {"y": np.arange(30.0)}, init=0.0).params.round(6).to_dict()
        {'theta': 14.5}
    """
    return Rowwise(psi)


def stack(**equations: Equation) -> Equation:
    """Join equations, so that each one's standard errors allow for the others.

    theta becomes a dict with the same keys, and each equation sees all of it.

    Example:
        >>> both = ee.stack(
        ...     mean=ee.rowwise(lambda theta, y: y - theta["mean"]),
        ...     variance=ee.rowwise(lambda theta, y: (y - theta["mean"]) ** 2 - theta["variance"]),
        ... )
        >>> ee.solve(both, np.arange(30.0), {"mean": 0.0, "variance": 1.0}).params.round(2).tolist()
        [14.5, 74.92]
    """
    if not equations:
        raise DataError("stack needs at least one equation, given by keyword.")

    def placed(name: str, equation: Equation) -> Equation:
        if not isinstance(equation, Part):
            return equation
        part = equation if equation.within is None else equation.within(equations)
        return dataclasses.replace(part, path=(name, *part.path))

    return Stack(tuple((name, placed(name, equation)) for name, equation in equations.items()))


def catalogue_parts(equation: Equation) -> list[Part]:
    if isinstance(equation, Stack):
        return [part for _, inner in equation.parts for part in catalogue_parts(inner)]
    return [equation] if isinstance(equation, Part) else []


def is_rowwise(equation: Equation) -> bool:
    """Whether rows of weight zero are certain to change nothing."""
    if isinstance(equation, Stack):
        return all(is_rowwise(part) for _, part in equation.parts)
    return isinstance(equation, Rowwise | Part)
