"""Set the finished runs beside the printed values: all cells in docs/validation.csv, and a summary.

A cell is flagged when the two differ by more than three combined Monte Carlo errors.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from run import result_file
from scenarios import GROUPS

HERE = Path(__file__).parent
PAPERS_REPLICATES = {"Chen": 1000, "Ye": 500, "Li": 1000, "Lyu": 1000, "Su": 500}
ROUNDING = 0.001 / np.sqrt(12)  # of a value printed to three decimals
SHARED_BY_MODELS = ("naive", "poisson", "robust")  # Su repeats them for each pair of models


def results():
    """Each run's rows, by table, scenario, estimator, kind of error and term."""
    found = {}
    for scenario in (scenario for group in GROUPS.values() for scenario in group()):
        path = result_file(HERE / "runs", scenario)
        if not path.exists() or path.stat().st_size == 0:
            continue
        for _, row in pd.read_csv(path, dtype={"term": str}).iterrows():
            estimator, _, errors = row.estimator.partition(".")
            for table in scenario.tables:
                found[table, scenario.label, estimator, errors or "sandwich", row.term] = row
    return found


def compare(cell, errors, row):
    theirs = PAPERS_REPLICATES[cell.table.split()[0]]
    ours, error = row[cell.statistic], row[f"{cell.statistic}_mcse"]
    if cell.statistic in ("coverage", "rejection"):
        pooled = np.average([ours, cell.printed], weights=[row.replicates, theirs])
        error = np.sqrt(pooled * (1 - pooled) / row.replicates)
    rounding = ROUNDING * (
        10 if cell.table.startswith("Li") and cell.statistic == "coverage" else 1
    )
    # The papers give no errors, so theirs is taken to be ours at their number of replicates.
    combined = np.sqrt(error**2 * (1 + row.replicates / theirs) + rounding**2)
    z = (ours - cell.printed) / combined
    extra = {"errors": errors, "ours": ours, "mc_error": combined, "z": z, "flagged": abs(z) > 3}
    return cell._asdict() | extra | row[["replicates", "failures"]].to_dict()


def cells():
    found = results()
    for cell in pd.read_csv(HERE / "printed.csv", dtype={"term": str}).itertuples(index=False):
        name, _, models = cell.estimator.partition(" ")
        kinds = ["sandwich"]
        if models == "bootstrap":  # Li prints both kinds of error
            kinds, cell = ["bootstrap"], cell._replace(estimator=name)
        elif cell.statistic in ("mean_se", "coverage", "rejection") and "Li" not in cell.table:
            kinds.append("bootstrap")
        for errors in kinds:
            estimator = name if name in SHARED_BY_MODELS else cell.estimator
            row = found.get((cell.table, cell.scenario, estimator, errors, cell.term))
            if row is not None:
                yield compare(cell, errors, row)
            elif errors == "sandwich":
                yield cell._asdict()


def summary(table):
    lines = [
        "| Table | Cells run | Flagged: bias | SD or MSE | Mean error | Coverage or rejection |",
        "|---|---|---|---|---|---|",
    ]
    kinds = (["bias"], ["sd", "mse"], ["mean_se"], ["coverage", "rejection"])
    for name, own in table.groupby("table", sort=True):
        ran = own.dropna(subset="ours")
        parts = (ran[ran.statistic.isin(kind)] for kind in kinds)
        counts = [f"{sum(part.flagged)} of {len(part)}" if len(part) else "" for part in parts]
        lines.append(f"| {name} | {len(ran)} of {len(own)} | {' | '.join(counts)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    table = pd.DataFrame(cells())
    table.round({"ours": 4, "mc_error": 4, "z": 1}).to_csv(
        HERE.parent / "docs" / "validation.csv", index=False, float_format="%g"
    )
    print(summary(table))
