"""Small strata, such as matched pairs, as the independent units.

What is estimated within a stratum of m clusters takes up about 1 / m of their residuals' variance,
which the sandwich then misses. The sum over a whole stratum loses nothing.
"""

import numpy as np
import pandas as pd

from eejax.data.events.records import Records
from eejax.data.events.strata import crossed, listed
from eejax.data.tables.arguments import ColumnSpec
from eejax.data.tables.distinct import sorted_distinct
from eejax.data.tables.table import is_name
from eejax.data.tables.values import labels
from eejax.runtime.arrays import NDArray
from eejax.runtime.errors import FEW_CLUSTERS, DataError

LARGEST_LOSS = 0.15  # of the variance, on average over the clusters


def with_small_strata(
    records: Records, cluster: ColumnSpec | None, strata: ColumnSpec | None, *, means: int = 1
) -> ColumnSpec | None:
    """`cluster` as it is, or else a label for each subject that joins those of small strata.

    `means` is how many things each stratum estimates. Rows that lack a label are passed over, since
    the model drops or refuses them.
    """
    if strata is None:
        return cluster
    specs = [x for x in listed(records, strata) if not is_name(x) or x in records.table.names]
    if not specs:
        return cluster
    parts = [labels(records.by_interval(x, "strata")) for x in specs]
    own, clusters = np.arange(len(records.ids)), records.ids
    if cluster is not None:
        own, clusters = labels(records.by_subject(cluster, "cluster"), keep_order=False)
    stratum, member = crossed([codes for codes, _ in parts]), own[records.intervals.subject]
    pairs = sorted_distinct((stratum * len(clusters) + member)[(stratum >= 0) & (member >= 0)])
    stratum, member = np.divmod(pairs, len(clusters))
    size = np.bincount(stratum)[stratum]
    # A stratum that lies within one cluster loses nothing, and a small study has too few to join.
    if len(clusters) < FEW_CLUSTERS or not len(size):
        return cluster
    if (loss := np.mean(means * (size > 1) / size)) <= LARGEST_LOSS:
        return cluster
    small = size < FEW_CLUSTERS * means
    joined = _connected(stratum[small], member[small], len(clusters))
    name = ", ".join(str(levels.name) for _, levels in parts)
    # The variance of G clusters is short by about 2 / G, if its noise is counted too.
    if (count := len(np.unique(joined[member]))) < 2 / loss * means:
        if count >= stratum.max() + 1 or loss <= 2 * LARGEST_LOSS * means:
            return cluster
        raise DataError(
            f"The strata of {name!r} are small, so the standard errors would miss about {loss:.0%} "
            f"of the variance; and since they share subjects or clusters, they cannot be the "
            "independent units. Merge strata, or adjust for the column as a term."
        )
    codes, levels = parts[0]
    opening = codes[np.searchsorted(records.intervals.subject, np.arange(len(own)))]
    if len(parts) == 1 and small.all() and count == len(levels) and np.min([own, opening]) >= 0:
        return pd.Series(levels[opening], records.ids, name=name)
    # Each is labelled by one of its members.
    labelled = pd.Series(clusters[joined[own]], records.ids, name=f"{name} (small strata)")
    return labelled.mask(own < 0)


def _connected(stratum: NDArray, member: NDArray, clusters: int) -> NDArray:
    """For each cluster, the first of those that a chain of shared strata joins it to."""
    from scipy.sparse import coo_array, csgraph

    first = member[np.searchsorted(stratum, stratum)]
    links = coo_array((np.ones(len(member)), (first, member)), (clusters, clusters))
    component = csgraph.connected_components(links, directed=False)[1]
    return np.unique(component, return_index=True)[1][component]
