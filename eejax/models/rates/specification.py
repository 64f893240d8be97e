"""A rate model before it is solved: its equation, its inputs and its parameters."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import pandas as pd

from eejax.data.rates.exposure import KnownCovariates
from eejax.data.visits.kernels import Smoother
from eejax.data.visits.measurements import VisitCovariates
from eejax.equations.rates import Rates
from eejax.models.rates.request import RateInputs
from eejax.results.fit import Parameters
from eejax.runtime.arrays import Array, NDArray, PyTree
from eejax.tracing.parameters import OnVector, Structure


@dataclasses.dataclass(frozen=True)
class RateModel:
    equation: Rates
    link_names: tuple[str, str]
    inputs: RateInputs
    bandwidth_curve: pd.Series | None = None

    @property
    def exposure(self) -> KnownCovariates | VisitCovariates:
        return self.inputs.exposure

    @property
    def smoother(self) -> Smoother | None:
        """The kernel, if the covariates are smoothed."""
        exposure = self.exposure
        if isinstance(exposure, VisitCovariates) and isinstance(exposure.method, Smoother):
            return exposure.method
        return None

    def with_bandwidth(self, bandwidth: float) -> "RateModel":
        assert isinstance(self.exposure, VisitCovariates) and self.smoother is not None
        smoother = self.smoother._replace(bandwidth=float(bandwidth))
        exposure = dataclasses.replace(self.exposure, method=smoother)
        return dataclasses.replace(self, inputs=self.inputs._replace(exposure=exposure))

    @functools.cached_property
    def parameters(self) -> Parameters:
        terms, types = self.exposure.terms, self.exposure.types
        count, names, basis = len(terms.names), list(terms.names), None
        sizes = {"additive": terms.additive, "multiplicative": count - terms.additive}
        theta = {part: np.zeros(size) for part, size in sizes.items() if size}
        if types is not None:
            theta["types"] = np.zeros((terms.groups.type_count - 1, types.arrays.design.shape[1]))
            names += [f"type model: {name}" for name in types.names]
            basis = np.eye(len(names))
            basis[count:, count:] = types.basis
        return Parameters(
            structure=Structure.of(theta), names=names, terms=terms.members, basis=basis
        )

    def on_vector(self, function: Callable[[PyTree, PyTree, Array], PyTree]) -> OnVector:
        return OnVector(function, self.parameters.structure)

    def rows(self) -> tuple[NDArray, NDArray, NDArray]:
        """The subject, group and raw covariates of the rows that the risk sets average."""
        exposure, intervals = self.exposure, self.exposure.process.intervals
        if isinstance(exposure, KnownCovariates):
            return intervals.subject, intervals.group, exposure.raw
        interval = exposure.measurements.interval
        return intervals.subject[interval], intervals.group[interval], exposure.measurements.raw
