"""How eejax uses JAX: precision and compiled programs."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

from eejax.arrays import NDArray
from eejax.errors import DataError

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")

SMALL_BYTES = 2e6
FEW_ROWS = 12
CPU_OPTIONS: dict[str, Any] = {
    # Handing reductions to a library stops XLA fusing them, and made a Jacobian 13x slower.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,  # where the processor has it; XLA would stop at 256
}
# That library multiplies matrices a fifth faster while they fit in the cache, and slower beyond.
# In jaxlib 0.10.0 it crashes on double precision.
SMALL_PRODUCTS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_DOT"}
if jax.__version_info__ < (0, 10, 2):
    SMALL_PRODUCTS = {}


def promoting(function: Callable[P, R]) -> Callable[P, R]:
    """Run with JAX's usual promotion of ranks and types, however strict the caller's settings."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return wrapped


def float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run in double precision in this thread, leaving the caller's settings as they were."""

    @promoting
    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def default_device() -> Any:
    """This thread's `jax_default_device`: a device, the name of a platform, or None."""
    return jax.default_device.value


def platform() -> str:
    """Where this thread's programs run."""
    chosen = default_device()
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


class Compiled:
    """jax.jit in double precision, for calls from the host."""

    def __init__(self, function: Callable[..., Any], static: tuple[int, ...]) -> None:
        jit = functools.partial(jax.jit, function, static_argnums=static)
        self._untuned = jit()
        self._tuned = {
            False: jit(compiler_options=CPU_OPTIONS),
            True: jit(compiler_options=CPU_OPTIONS | SMALL_PRODUCTS),
        }

    def program(self, small_products: bool = False) -> Any:
        return self._tuned[small_products] if platform() == "cpu" else self._untuned

    @float64
    def __call__(self, *arguments: Any, small_products: bool = False) -> Any:
        try:
            return self.program(small_products)(*arguments)
        except jax.errors.JaxRuntimeError as error:
            if not any(option in str(error) for option in CPU_OPTIONS):
                raise
            self._tuned[small_products] = self._untuned  # this XLA does not know the option
            return self._untuned(*arguments)


def compiled(*static: int) -> Callable[[Callable[..., Any]], Compiled]:
    """A decorator, given the positions of the static arguments."""
    return functools.partial(Compiled, static=static)


def product(one: NDArray, other: NDArray) -> NDArray:
    """one @ other. BLAS threads spin for a while after a product, on the cores that XLA needs."""
    return one @ other if len(one) > FEW_ROWS else np.einsum("ij,jk->ik", one, other)


def resident(arrays: T) -> T:
    """Arrays that several calls will read, placed on the device unless passing them is cheaper."""
    small = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(arrays)) < SMALL_BYTES
    return arrays if small and platform() == "cpu" else jax.device_put(arrays)


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that later runs skip most of the first call's wait.

    This turns on JAX's own cache for the whole process. JAX runs what it finds there, so the
    folder is created private, and one that others can write to is refused.

    Args:
        folder: By default `eejax` in the user's cache folder.

    Returns:
        The folder in use.

    Example:
        >>> folder = ee.enable_compilation_cache()  # doctest: +SKIP
    """
    if folder is None:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "eejax"
    path = Path(folder).expanduser().resolve()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = path.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise DataError(
            f"Other users can write to {path}, and could plant code there. Choose a private "
            "folder, or run `chmod 700` on this one."
        )
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    return path
