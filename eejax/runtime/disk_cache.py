"""Compiled programs on disk, for users who ask for that."""

import numbers
import os
from pathlib import Path

import jax

from eejax.runtime.errors import DataError
from eejax.runtime.jax_internals import reset_cache


def enable_compilation_cache(
    folder: str | os.PathLike[str] | None = None, *, max_gb: float = 0.5
) -> Path:
    """Keep compiled programs on disk, so that later runs skip most of the wait for them.

    This turns on JAX's own cache for the whole process. JAX runs what it finds there, so the
    folder is created private, and one that others can write to is refused.

    Args:
        folder: By default `eejax` in the user's cache folder.
        max_gb: Beyond this size, the programs that have gone unused longest are deleted.

    Returns:
        The folder in use.

    Example:
        >>> folder = ee.enable_compilation_cache()  # doctest: +SKIP
    """
    if isinstance(max_gb, bool) or not isinstance(max_gb, numbers.Real) or not 0 < max_gb < 1e9:
        raise DataError(f"max_gb must be a positive number; got {max_gb!r}.")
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
    # JAX 0.10 fails on a program stored without a limit, which has no time of last use.
    for stored in path.glob("*-cache"):
        stored.with_name(f"{stored.name.removesuffix('-cache')}-atime").touch()
    reset_cache()
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_compilation_cache_max_size", int(max_gb * 1e9))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    return path


def is_enabled() -> bool:
    return bool(jax.config.values["jax_compilation_cache_dir"])
