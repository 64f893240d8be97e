"""Time this checkout beside an earlier commit, and print two Markdown tables.

Usage: python benchmarks/against.py commit [part of a row's name ...]. The two take turns call by
call, so that both meet the same load on the machine.
"""

import contextlib
import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from run import ENVIRONMENT, HERE, has, spell

FIRST = {
    "A whole analysis of readmission": ("analysis", {}),
    "A new formula or subgroup on readmission": ("new_formulas", {}),
    "A new equation, 500 by 4": ("new_equations", {"peer": False}),
    "A first `check`, 1,000 subjects": ("model_check", {"n": 1000}),
    "Probit by `jax.grad`, first in its process": ("new_likelihood", {}),
}
REPEATED = {
    "Proportional rates on readmission": ("small_fit", {"model": "rates"}),
    "Mean function on readmission": ("small_fit", {"model": "mean"}),
    "Mean at two times on readmission": ("small_fit", {"model": "mean at times"}),
    "Baseline on readmission": ("small_fit", {"model": "baseline"}),
    "`dr_rates` on readmission": ("small_fit", {"model": "effect"}),
    "`fit_pseudo` on readmission": ("small_fit", {"model": "pseudo"}),
    "1,000 resamples on readmission": ("small_fit", {"model": "bootstrap"}),
    "Least squares, 600 by 2": ("linear", {"method": "solve"}),
    "`gmm`, 600 by 3": ("linear", {"method": "gmm"}),
    "Row-wise logistic equation, 500 by 10": ("logistic", {"n": 500}),
    "Mixed kernel fit on rectime's data": ("rectime", {}),
    "Mixed kernel fit, 2,000 subjects": ("visits", {"n": 2000}),
    "Additive rates, 5,000 subjects": ("rates", {"n": 5000, "additive": 5}),
    "Ghosh-Lin regression, 20,000 subjects": ("marginal_mean", {"n": 20_000}),
    "Row-wise logistic equation, 100,000 by 10": ("logistic", {"n": 100_000}),
    "Mean function, 100,000 subjects": ("mean_curve", {"n": 100_000}),
    "Proportional rates, 250,000 subjects": ("rates", {"n": 250_000}),
    "`dr_rates`, 250,000 subjects": ("causal", {"n": 250_000}),
    "Mixed kernel fit, 100,000 visits": ("visits", {"n": 9100}),
    "10,000 resamples, 400 subjects": ("resamples", {"n": 400, "count": 10_000}),
    "1,000 resamples, 20,000 subjects": ("resamples", {"n": 20_000, "count": 1000}),
}
# A process can be a fifth slower than its twin throughout, as its memory happens to be laid out.
PROCESSES, LEAST_ROUNDS, ROW_SECONDS = 5, 3, 75
EARLY_CALLS, LEAST_CALLS, MOST_CALLS, SECONDS = 6, 12, 300, 5


def start(tree, workload, arguments, *options):
    command = [sys.executable, str(HERE / "workloads.py"), workload, json.dumps(arguments)]
    return subprocess.Popen(
        [*command, *options],
        env=ENVIRONMENT | {"PYTHONPATH": str(tree)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def first_call(tree, workload, arguments):
    return json.loads(start(tree, workload, arguments).communicate()[0])["first"]


def next_call(process):
    print(file=process.stdin, flush=True)
    return float(process.stdout.readline())


def in_turns(trees, workload, arguments):
    with contextlib.ExitStack() as stack:
        both = [stack.enter_context(start(tree, workload, arguments, "--turns")) for tree in trees]
        pairs, end = [[next_call(x) for x in both]], time.monotonic() + SECONDS
        while len(pairs) < LEAST_CALLS or (len(pairs) < MOST_CALLS and time.monotonic() < end):
            pairs.append([next_call(x) for x in both])
    return pairs


def compared(pairs):
    """Each ratio is of two neighbouring calls, since the machine's speed drifts."""
    ratio = statistics.median(theirs / ours for ours, theirs in pairs)
    return f"{spell(statistics.median(ours for ours, _ in pairs))}, {ratio:.2f}x"


def chosen(rows):
    for name, (workload, arguments) in rows.items():
        files = {"readmission": "readmission.csv", "rectime": "rectime_simdata.csv"}
        wanted = any(part in name for part in sys.argv[2:] or [""])
        if wanted and all(has(file) for word, file in files.items() if word in name):
            yield name, workload, arguments


def main(earlier):
    trees = HERE.parent, earlier
    print("Each cell has our time, and how many times as long the earlier commit takes.\n")
    print("| Work | First call |\n|---|---|")
    for name, *work in chosen(FIRST):
        pairs = [[first_call(tree, *work) for tree in trees] for _ in range(PROCESSES)]
        print(f"| {name} | {compared(pairs)} |", flush=True)
    columns = (
        "First call",
        f"Calls 2 to {EARLY_CALLS}",
        f"First {LEAST_CALLS} in all",
        "Later calls",
    )
    print(f"\n| Work | {' | '.join(columns)} |\n|---|---|---|---|---|")
    for name, *work in chosen(REPEATED):
        first, early, total, later = [], [], [], []
        end = time.monotonic() + ROW_SECONDS
        while len(first) < LEAST_ROUNDS or time.monotonic() < end:
            pairs = in_turns(trees, *work)
            first += pairs[:1]
            early += pairs[1:EARLY_CALLS]
            total.append([sum(own) for own in zip(*pairs[:LEAST_CALLS], strict=True)])
            later += pairs[len(pairs) // 2 :]
        print(f"| {name} | {' | '.join(map(compared, (first, early, total, later)))} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", sys.argv[1], "eejax"], cwd=HERE.parent)
        subprocess.run(["tar", "-xC", folder], input=archive, check=True)
        main(Path(folder))
