"""Building equations from rows and from each other."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from eejax.errors import DataError, few
from eejax.layouts import Array

Equation: TypeAlias = Callable[[Any, Any, Array], Any]


@dataclasses.dataclass(frozen=True)
class Rowwise:
    psi: Callable[[Any, Any], Any]

    def __call__(self, theta: Any, data: Any, w: Array) -> Any:
        rows = jax.vmap(self.psi, in_axes=(None, 0))(theta, data)
        return jax.tree.map(lambda values: jnp.tensordot(w, values, axes=1), rows)


@dataclasses.dataclass(frozen=True)
class Part:
    """A row-wise equation that is handed its own part of theta, under whatever name it has."""

    psi: Callable[[Any, Any, Any], Any]  # (own parameters, all parameters, row)
    path: tuple[str, ...] = ()

    def __call__(self, theta: Any, data: Any, w: Array) -> Any:
        def psi(theta: Any, row: Any) -> Any:
            own = theta
            for key in self.path:
                own = own[key]
            return self.psi(own, theta, row)

        return Rowwise(psi)(theta, data, w)


@dataclasses.dataclass(frozen=True)
class Stack:
    parts: tuple[tuple[str, Equation], ...]

    def __call__(self, theta: Any, data: Any, w: Array) -> dict[str, Any]:
        names = [name for name, _ in self.parts]
        if not isinstance(theta, dict) or set(theta) != set(names):
            raise DataError(f"`init` must be a dict with the keys of the stack: {few(names, 12)}.")
        return {name: equation(theta, data, w) for name, equation in self.parts}


def rowwise(psi: Callable[[Any, Any], Any]) -> Equation:
    """Turn one row's contribution into the equation sum_i w_i psi(theta, row_i).

    Example:
        >>> mean = ee.rowwise(lambda theta, row: row["y"] - theta)
        >>> ee.solve(mean, {"y": np.arange(30.0)}, init=0.0).params.round(6).to_dict()
        {'theta': 14.5}
    """
    return Rowwise(psi)


def stack(**equations: Equation) -> Equation:
    """Join equations, so that each one's errors allow for the others.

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
    named = {
        name: Part(part.psi, (name, *part.path)) if isinstance(part, Part) else part
        for name, part in equations.items()
    }
    return Stack(tuple(named.items()))


def is_rowwise(equation: Equation) -> bool:
    """Whether rows of weight zero are certain to change nothing."""
    if isinstance(equation, Stack):
        return all(is_rowwise(part) for _, part in equation.parts)
    return isinstance(equation, Rowwise | Part)
