"""Run the papers' simulation studies. Finished scenarios are kept, so a run can be resumed.

Several copies may run at once: each takes the next scenario that no other has claimed.
"""

import argparse
import time
import warnings
import zlib
from pathlib import Path

from scenarios import GROUPS

import eejax as ee


def result_file(folder, scenario):
    return folder / f"{scenario.name.replace('/', '_')}.csv"


def run(scenario, folder):
    path = result_file(folder, scenario)
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        return
    began = time.perf_counter()
    try:
        table = ee.simulate.study(
            scenario.design,
            scenario.estimators,
            scenario.replicates,
            seed=zlib.crc32(scenario.name.encode()),  # fixed by the name, so not open to choice
            truth=scenario.truth,
            interval="normal",
        )
    except BaseException:
        path.unlink()
        raise
    table.to_csv(path)
    print(f"{scenario.name}: {time.perf_counter() - began:.0f} s", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}; by default all")
    parser.add_argument("--folder", type=Path, default=Path(__file__).parent / "runs")
    arguments = parser.parse_args()
    arguments.folder.mkdir(exist_ok=True)
    warnings.simplefilter("ignore", ee.EejaxWarning)  # failures and warnings are counted instead
    for group in arguments.groups or GROUPS:
        for scenario in GROUPS[group]():
            run(scenario, arguments.folder)


if __name__ == "__main__":
    main()
