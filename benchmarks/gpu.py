"""Check eejax on a GPU against the CPU, then time it beside all the host's cores.

Usage: python benchmarks/gpu.py [--rehearse] [--output FILE]. It needs only eejax's own
dependencies. Each measurement has its own process, and each row is saved as it finishes.
"""

import argparse
import concurrent.futures as futures
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
DEADLINE = time.monotonic() + 450  # which leaves room within eight minutes
MODELS = ("rates", "kernel", "ghosh_lin", "dr_rates", "curve", "equation")
TOLERANCE = 1e-5  # in standard errors; refits are solved to about this
SINGLE_TOLERANCE = 1e-3  # float32 has seven digits, where a GPU's TF32 has three
# The work, its subjects or data sets, its resamples, and the microseconds in which an H100's
# memory, at 3 TB/s, can move the bytes of one resample.
TIMED = (
    ("rates", 400, 100_000, 0.18),
    ("rates", 20_000, 10_000, 3.6),
    ("rates", 20_000, 100_000, 3.6),
    ("rates", 250_000, 1000, 36),
    ("logistic", 100_000, 2000, None),
    ("multiplier", 20_000, 10_000, None),
    ("root", 1000, 2000, None),
    ("solve_each", 10_000, 0, None),
    ("solve_each", 1000, 1000, None),
)
REHEARSED = (
    ("rates", 400, 200, 0.18),
    ("multiplier", 400, 200, None),
    ("root", 100, 20, None),
    ("solve_each", 8, 20, None),
)


class Failed(Exception):
    pass


def measure(place, task, *arguments):
    """`place` is "host", "gpu" or "rehearsal", in which a second CPU device plays the GPU."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    paths = filter(None, [str(HERE.parent), environment.get("PYTHONPATH")])
    environment |= {"PYTHONPATH": os.pathsep.join(paths), "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    if place != "gpu":
        environment["JAX_PLATFORMS"] = "cpu"
        environment["JAX_NUM_CPU_DEVICES"] = "2" if place == "rehearsal" else "1"
    command = [sys.executable, str(HERE / "gpu_work.py"), json.dumps([place, task, *arguments])]
    try:
        patience = max(DEADLINE - time.monotonic(), 0)
        done = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=patience
        )
    except subprocess.TimeoutExpired:
        raise Failed("out of time") from None
    if done.returncode:
        print(done.stderr, file=sys.stderr)
        raise Failed((done.stderr.strip() or f"exit code {done.returncode}").splitlines()[-1])
    return json.loads(done.stdout.splitlines()[-1])


def compare(place, model):
    ours, host = measure(place, "results", model), measure("host", "results", model)
    scale, gaps, failures = np.array(host["values"]["errors"]), {}, 0
    for name, expected in host["values"].items():
        found, expected = np.array(ours["values"][name]), np.array(expected)
        if (np.isnan(found) != np.isnan(expected)).any():
            raise Failed(f"other resamples fail under {name}")
        with np.errstate(invalid="ignore"):  # both may be infinite
            gaps[name] = np.nanmax(np.abs(found - expected) / scale)
        failures += np.isnan(np.atleast_2d(expected)).any(axis=1).sum()
    if wrong := {name: f"{gap:.0e}" for name, gap in gaps.items() if not gap <= TOLERANCE}:
        raise Failed(f"it differs from the CPU by so many standard errors: {wrong}")
    return ours["calls"], ", ".join(gaps), f"{max(gaps.values()):.0e}", failures


def single_precision(place):
    calls, gaps = measure(place, "single_precision")
    if wrong := {name: f"{gap:.0e}" for name, gap in gaps.items() if not gap <= SINGLE_TOLERANCE}:
        raise Failed(f"it differs from double precision by so many standard errors: {wrong}")
    return calls, ", ".join(gaps), f"{max(gaps.values()):.0e}", 0


def named(work, size, count):
    units = "data sets" if work == "solve_each" else "subjects"
    return f"{work}, {size:,} {units}" + (f", {count:,} resamples" if count else "")


def race(place, work, subjects, count, floor):
    ours, host = (measure(x, "times", work, subjects, count) for x in (place, "host"))
    if not np.allclose(ours["last"], host["last"], rtol=0, atol=1e-6):
        raise Failed("the last draw differs from the CPU's")
    cells = [
        f"{ours[call]:.3g} s against {host[call]:.3g} s, {host[call] / ours[call]:.1f}x"
        for call in ("first", "later")
    ]
    each = 1e6 * ours["later"] / (subjects * max(count, 1) if work == "solve_each" else count)
    return (
        *cells,
        f"{each:.3g} us" + (f", {each / floor:.1f}x the H100's floor" if floor else ""),
        f"{ours['gb']:.2f} GB against {host['gb']:.2f} GB",
    )


def main(place, file):
    def say(line):
        print(line, flush=True)
        print(line, file=file, flush=True)

    def table(header, rows):
        """`rows` gives each row's name and a function for its cells. Returns whether all passed."""
        say(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
        passed = True
        for name, cells in rows:
            try:
                say(f"| {name} | {' | '.join(map(str, cells()))} |")
            except Failed as failure:
                say(f"| {name} | FAILED: {failure} |")
                passed = False
        return passed

    try:
        say(measure(place, "describe"))
    except Failed as failure:
        sys.exit(f"{failure}\nWithout a GPU, `make gpu-rehearsal` runs the same steps on the CPU.")
    with futures.ThreadPoolExecutor(max(2, os.cpu_count() // 2)) as pool:  # most of it is compiling
        started = {pool.submit(compare, place, model): model for model in MODELS}
        started[pool.submit(single_precision, place)] = "root in float32"
        agreed = table(
            ("Model", "Calls on the device", "Compared", "Largest gap, in SE", "Failed on both"),
            ((started[x], x.result) for x in futures.as_completed(started)),
        )
    timed = table(
        ("Work", "First call", "Later calls", "One fit or refit, later", "Peak memory"),
        (
            (named(*x[:3]), lambda x=x: race(place, *x))
            for x in (TIMED if place == "gpu" else REHEARSED)
        ),
    )
    return agreed and timed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rehearse", action="store_true", help="on the CPU, at small sizes")
    parser.add_argument("--output", type=Path, default=HERE.parent / "build" / "gpu.md")
    options = parser.parse_args()
    options.output.parent.mkdir(parents=True, exist_ok=True)
    with options.output.open("w") as saved:
        sys.exit(0 if main("rehearsal" if options.rehearse else "gpu", saved) else 1)
