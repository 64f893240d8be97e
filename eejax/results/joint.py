"""Several estimates as one."""

import numpy as np
import pandas as pd

from eejax.results.description import Description
from eejax.results.doubts import Doubts
from eejax.results.estimate import Estimate
from eejax.results.report import spell
from eejax.results.solved import joined
from eejax.runtime.errors import DataError


def joint(**estimates: Estimate) -> Estimate:
    """One `Estimate` from several on the same clusters, with the covariances between them.

    Clusters are matched by label, and one that an estimate lacks has no influence on it. A resample
    refits every model. The values come in the order given, named `keyword: term`.

    Example:
        >>> crude = ee.fit_rates(cgd_events, multiplicative="treat")
        >>> both = ee.joint(crude=crude, adjusted=cgd_fit)
        >>> both.contrast([[-1, 1, 0]]).tidy().round(3).iloc[0, :2].tolist()
        [-0.025, 0.05]
    """
    if not estimates or not all(isinstance(x, Estimate) for x in estimates.values()):
        raise DataError("joint takes estimates by keyword, as in ee.joint(a=first, b=second).")
    solved, quantity = joined({name: x._composable for name, x in estimates.items()})
    names = [f"{name}: {spell(label)}" for name, x in estimates.items() for label in x._index]

    def of_each(setting: str) -> np.ndarray:
        own = (
            np.broadcast_to(getattr(x._description, setting), len(x._index))
            for x in estimates.values()
        )
        return np.concatenate(list(own))

    labels: dict[str, str] = {}
    sections, first = [], 0
    for name, own in estimates.items():
        scales = own._description.scales(len(own._index))
        for section in own._description.sections:
            if len(part := scales.iloc[section.rows]):
                heading = ": ".join(filter(None, (name, section.heading)))
                measure = None if section.ratio else part.measure.iloc[0]
                rows = (first + part.index).tolist()
                sections.append(section._replace(heading=heading, rows=rows, measure=measure))
        labels |= {f"{name}: {x}": f"{name}: {y}" for x, y in own._description.labels.items()}
        first += len(scales)
    about = Description(
        "Joint estimates",
        tuple((name, x._description.title) for name, x in estimates.items()),
        sections=tuple(sections),
        labels=labels,
        positive=of_each("positive"),
        null=of_each("null"),
        doubts=Doubts.side_by_side([x._doubts for x in estimates.values()]),
    )
    return Estimate(solved, quantity, pd.Index(names, dtype=object), about)
