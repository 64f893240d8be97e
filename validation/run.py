"""Run the papers' simulation studies on all cores, and set the results beside the printed values.

Finished scenarios are kept for as long as the code stays the same, so an interrupted run resumes.
"""

import argparse
import concurrent.futures as futures
import hashlib
import multiprocessing
import os
import time
import warnings
import zlib
from pathlib import Path

import report
from scenarios import GROUPS

import eejax as ee

HERE = Path(__file__).parent
SCENARIOS = {x.name: (group, x) for group, listed in GROUPS.items() for x in listed()}


def folder_for_this_code():
    designs = [HERE / "scenarios.py", HERE / "monitored.py"]
    sources = [*sorted(Path(ee.__file__).parent.rglob("*.py")), *designs]
    return (
        HERE / "runs" / hashlib.sha256(b"".join(x.read_bytes() for x in sources)).hexdigest()[:12]
    )


def result_file(folder, name):
    return folder / f"{name.replace('/', '_')}.csv"


def with_normal_limits(estimator):
    """As the papers have them."""

    def plain(result):
        if isinstance(result, dict):
            return {name: plain(x) for name, x in result.items()}
        return result.corrected("none") if isinstance(result, ee.Estimate) else result

    return lambda data: plain(estimator(data))


def run(name, folder):
    warnings.simplefilter("ignore", ee.EejaxWarning)  # failures and warnings are counted instead
    (_, scenario), began = SCENARIOS[name], time.perf_counter()
    table = ee.simulate.study(
        scenario.design,
        {name: with_normal_limits(x) for name, x in scenario.estimators.items()},
        scenario.replicates,
        seed=zlib.crc32(name.encode()),  # fixed by the name, so not open to choice
        truth=scenario.truth,
        interval="normal",
        progress=False,
    )
    # Only a whole file gets the name that marks the scenario as finished.
    unfinished = result_file(folder, name).with_suffix(".part")
    table.to_csv(unfinished)
    unfinished.replace(result_file(folder, name))
    return f"{name}: {time.perf_counter() - began:.0f} s"


def take_a_core(started):
    """XLA then runs a program in one thread, and does not compete with the other workers."""
    if hasattr(os, "sched_setaffinity"):
        with started.get_lock():
            cores = sorted(os.sched_getaffinity(0))
            os.sched_setaffinity(0, {cores[started.value % len(cores)]})
            started.value += 1


def run_all(names, folder, workers):
    waiting = [name for name in names if not result_file(folder, name).exists()]
    finished = len(names) - len(waiting)
    print(f"{finished} of {len(names)} scenarios are finished, in {folder}", flush=True)
    # Each worker has a core of its own, so threads of BLAS would only wait for each other.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    context = multiprocessing.get_context("spawn")
    pool = futures.ProcessPoolExecutor(workers, context, take_a_core, (context.Value("i"),))
    try:
        jobs = [pool.submit(run, name, folder) for name in waiting]
        for count, job in enumerate(futures.as_completed(jobs), finished + 1):
            print(f"[{count}/{len(names)}] {job.result()}", flush=True)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}; by default all")
    parser.add_argument("--folder", type=Path, default=folder_for_this_code())
    parser.add_argument("--workers", type=int, default=min(os.cpu_count() or 1, 8))
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"there is no group {min(unknown)!r}")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    wanted = arguments.groups or GROUPS
    names = [name for name, (group, _) in SCENARIOS.items() if group in wanted]
    run_all(names, arguments.folder, arguments.workers)
    report.write([(SCENARIOS[name][1], result_file(arguments.folder, name)) for name in names])


if __name__ == "__main__":
    main()
