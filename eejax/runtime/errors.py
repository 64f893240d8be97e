"""Errors, warnings, and the helpers that word them."""

import contextlib
import contextvars
import decimal
import difflib
import itertools
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from types import FrameType
from typing import SupportsInt

MEMORY_VARIABLE = "EEJAX_MEMORY_GB"
DEFAULT_MEMORY_GB = 4.0  # the most that one request may allocate
FEW_CLUSTERS = 20  # from which a study is not small


class EejaxError(Exception):
    """Base class of the errors that eejax raises."""


class DataError(EejaxError, ValueError):
    """The data, an equation or an argument cannot be used as given."""


class ConvergenceError(EejaxError):
    """The equation has no usable root."""


class EejaxWarning(UserWarning):
    """A result was produced, but it needs a second look."""


_collected: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar(
    "collected", default=None
)


@contextlib.contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings for a report. warnings.catch_warnings is not thread-safe."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Warn at the caller's line, however deep in the package the cause was found."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EejaxWarning, stacklevel=level)


def few(items: Collection[object], shown: int = 5) -> str:
    """The first few items, for a message."""
    listed = ", ".join(
        repr(str(item)) if isinstance(item, str) else str(item)
        for item in itertools.islice(items, shown)
    )
    return listed if len(items) <= shown else f"{listed} and {len(items) - shown:,} more"


def counted(count: SupportsInt, noun: str) -> str:
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"


def at_most(limit: float) -> str:
    """As `:g` writes it, but rounded down, so that the number shown is itself allowed."""
    downward = decimal.Context(prec=6, rounding=decimal.ROUND_FLOOR)
    return f"{float(downward.create_decimal(f'{limit:.15g}')):g}"


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or lists them."""
    names = [str(item) for item in known]
    folded = {item.strip().casefold(): item for item in names}
    close = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1)
    return f"Did you mean {folded[close[0]]!r}?" if close else f"Choose from {few(names, 12)}."


def require_choice(argument: str, value: object, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise DataError(f"{argument}={value!r} is not known. Choose from {few(options, 12)}.")


def require_count(argument: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise DataError(f"{argument} must be a whole number, at least {least}; got {value!r}.")


def require_positive(argument: str, value: object) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < 1e300
    ):
        raise DataError(f"{argument} must be a positive number; got {value!r}.")


def require_level(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise DataError(f"alpha must lie between 0 and 1 (0.05 for 95% limits); got {alpha!r}.")


def memory_limit() -> float:
    """The most bytes that one request may allocate."""
    setting = os.environ.get(MEMORY_VARIABLE, DEFAULT_MEMORY_GB)
    try:
        return float(setting) * 1e9
    except ValueError:
        raise DataError(f"{MEMORY_VARIABLE} must be a number of GB; got {setting!r}.") from None


def require_memory(count: float, what: str, remedy: str) -> None:
    """Refuse, before allocating them, more float64 numbers than the limit allows."""
    if 8 * count > memory_limit():
        raise DataError(
            f"{what} would need {8 * count / 1e9:,.3g} GB of memory; the limit is "
            f"{memory_limit() / 1e9:g} GB. {remedy}, or raise the limit with the environment "
            f"variable {MEMORY_VARIABLE}."
        )


def require_feasible(values: int, clusters: int) -> None:
    """Standard errors are streamed in little memory, but each takes a pass over the data."""
    limit = 5 * memory_limit()
    if values * clusters > limit:
        raise DataError(
            f"Errors for {values:,} values from {clusters:,} clusters would take hours; the limit "
            f"is {limit:.2g} values times clusters. Ask for fewer values, or raise the limit with "
            f"the environment variable {MEMORY_VARIABLE}, to which it is proportional."
        )
