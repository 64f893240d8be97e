"""The types of arrays."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy.typing

# On the host.
NDArray: TypeAlias = numpy.typing.NDArray[Any]
# In code that is traced: a NumPy array on the way in, and then a JAX array or a tracer.
Array: TypeAlias = jax.Array | NDArray
# Any nesting of dicts, tuples and records with arrays at its tips, which no type can describe.
PyTree: TypeAlias = Any
# Of a vector of parameters alone.
Function: TypeAlias = Callable[[Array], Array]
