"""Set the finished runs beside the printed values: all cells in docs/validation.csv, and a summary.

A cell is flagged when the two differ by more than three combined Monte Carlo errors.
"""

from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
PAPERS_REPLICATES = {"Chen": 1000, "Ye": 500, "Li": 1000, "Lyu": 1000, "Su": 500}
A4_REPLICATES = 60  # inferred: nearly all of those rates are k / m, with m from 58 to 63
RATIOS = ("efficiency", "mse_ratio")
ROUNDING = 0.001 / np.sqrt(12)  # of a value printed to three decimals
SHARED_BY_MODELS = ("naive", "poisson", "robust")  # Su repeats them for each pair of models


def results(files):
    """Each run's rows, by table, scenario, estimator, kind of error and term."""
    found = {}
    for scenario, path in files:
        for _, row in pd.read_csv(path, dtype={"term": str}).iterrows():
            estimator, _, errors = row.estimator.partition(".")
            for table in scenario.tables:
                found[table, scenario.label, estimator, errors or "sandwich", row.term] = row
    return found


def mse_ratio(cell, row, found):
    """With a Monte Carlo error that takes the two as independent, and so is generous."""
    name = {"Li": "monitored", "Su 2": f"dr_learner {cell.estimator[-2:]}"}
    name = name.get(cell.table, name.get(cell.table.split()[0], "g_rates"))
    other = found[cell.table, cell.scenario, name, "sandwich", cell.term]
    ratio = other.mse / row.mse if cell.statistic == "efficiency" else row.mse / other.mse
    return ratio, ratio * np.hypot(row.mse_mcse / row.mse, other.mse_mcse / other.mse)


def compare(cell, errors, row, found):
    theirs = PAPERS_REPLICATES[cell.table.split()[0]]
    if cell.table == "Su A4" and cell.estimator.startswith("dr_"):
        theirs = A4_REPLICATES
    if cell.statistic in RATIOS:
        ours, error = mse_ratio(cell, row, found)
    else:
        ours, error = row[cell.statistic], row[f"{cell.statistic}_mcse"]
    if cell.statistic in ("coverage", "rejection"):
        pooled = np.average([ours, cell.printed], weights=[row.replicates, theirs])
        error = np.sqrt(pooled * (1 - pooled) / row.replicates)
    two_decimals = cell.table.startswith("Li") and cell.statistic in ("coverage", "efficiency")
    rounding = ROUNDING * (10 if two_decimals else 1)
    # The papers give no errors, so theirs is taken to be ours at their number of replicates.
    combined = np.sqrt(error**2 * (1 + row.replicates / theirs) + rounding**2)
    z = (ours - cell.printed) / combined
    extra = {"errors": errors, "ours": ours, "mc_error": combined, "z": z, "flagged": abs(z) > 3}
    return cell._asdict() | extra | row[["replicates", "failures"]].to_dict()


def cells(found):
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
                yield compare(cell, errors, row, found)
            elif errors == "sandwich":
                yield cell._asdict()


def summary(table):
    lines = [
        "| Table | Cells run | Flagged: bias | SD or MSE | Mean standard error "
        "| Coverage or rejection | Ratio of MSEs |",
        "|---|---|---|---|---|---|---|",
    ]
    kinds = (["bias"], ["sd", "mse"], ["mean_se"], ["coverage", "rejection"], RATIOS)
    for name, own in table.groupby("table", sort=True):
        ran = own.dropna(subset="ours")
        parts = (ran[ran.statistic.isin(kind)] for kind in kinds)
        counts = [f"{sum(part.flagged)} of {len(part)}" if len(part) else "" for part in parts]
        lines.append(f"| {name} | {len(ran)} of {len(own)} | {' | '.join(counts)} |")
    ran = table.dropna(subset="ours")
    return "\n".join([*lines, "", f"{len(ran) - sum(ran.flagged):,} of {len(ran):,} cells agree."])


def write(files):
    """`files` holds scenarios with the paths of their results. Other tables stay as they were."""
    table, path = pd.DataFrame(cells(results(files))), HERE.parent / "docs" / "validation.csv"
    kept = ~table.table.isin([name for scenario, _ in files for name in scenario.tables])
    if kept.any():
        earlier = pd.read_csv(path, dtype={"term": str})
        tables = [
            (earlier[earlier.table == name] if kept[own.index].all() else own)
            for name, own in table.groupby("table", sort=False)
        ]
        table = pd.concat(tables, ignore_index=True)
    table.round({"ours": 4, "mc_error": 4, "z": 1}).to_csv(path, index=False, float_format="%g")
    print(summary(table))
