"""A progress bar that leaves no trace in the process."""

import functools
import importlib.util
import sys
from typing import Any


def progress_bar(count: int, label: str, progress: bool | None) -> Any:
    in_notebook = "ipykernel" in sys.modules
    widgets = in_notebook and importlib.util.find_spec("ipywidgets") is not None
    bar = functools.partial(_bar_type(widgets), total=count, desc=label, miniters=1)
    if progress is None:  # only for long runs, and never into a log file
        return bar(delay=2, leave=False, disable=False if in_notebook else None)
    return bar(disable=not progress)


@functools.cache
def _bar_type(widgets: bool) -> Any:
    from tqdm.std import TqdmDefaultWriteLock

    if widgets:
        from tqdm.auto import tqdm
    else:  # tqdm.auto would warn that they are missing
        from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # or a thread would run for the rest of the program

    # The default also makes a lock between processes, which fixes multiprocessing's start method.
    Bar.set_lock(TqdmDefaultWriteLock.th_lock)
    return Bar
