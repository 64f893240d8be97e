"""Real recurrent-event trials, from the R package survival. See CREDITS.md in this folder."""

from importlib import resources

import pandas as pd

__all__ = ["bladder", "cgd", "rhDNase"]


def _read(name: str, dates: list[str]) -> pd.DataFrame:
    with resources.files(__name__).joinpath(f"{name}.csv").open() as file:
        return pd.read_csv(file, parse_dates=dates)


def cgd() -> pd.DataFrame:
    """Serious infections in a trial of interferon gamma for chronic granulomatous disease.

    One row per interval (`tstart`, `tstop`] in days, with `status` 1 for an infection. `treat` is
    placebo or rIFN-g. From Fleming and Harrington (1991), by way of the R package survival.

    Example:
        >>> ee.datasets.cgd().groupby("treat").status.sum().to_dict()
        {'placebo': 56, 'rIFN-g': 20}
    """
    return _read("cgd", ["random"])


def bladder() -> pd.DataFrame:
    """Recurrences of bladder tumours under placebo, pyridoxine or thiotepa, for all 118 patients.

    One row per interval (`start`, `stop`] in months. `status` is 0 for censored, 1 for a
    recurrence, and 2 or 3 for death. `number` and `size` describe the first tumours. Two patients
    have no follow-up. From Byar's trial (Andrews and Herzberg, 1985); `bladder1` in the R package
    survival.

    Example:
        >>> ee.datasets.bladder().groupby("treatment").id.nunique().to_dict()
        {'placebo': 48, 'pyridoxine': 32, 'thiotepa': 38}
    """
    return _read("bladder", [])


def rhDNase() -> pd.DataFrame:
    """Exacerbations of cystic fibrosis in a trial of rhDNase (`trt` 1) against placebo.

    One row per course of antibiotics, or one with blanks for a patient who had none. `entry.dt` and
    `end.dt` are dates; `ivstart` and `ivstop` are days since entry, and negative for a course that
    began before it. From Therneau and Hamilton (1997), by way of the R package survival.

    Example:
        >>> ee.datasets.rhDNase().groupby("trt").id.nunique().to_dict()
        {0: 325, 1: 322}
    """
    return _read("rhDNase", ["entry.dt", "end.dt"])
