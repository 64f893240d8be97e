"""Solving a rate model."""

import numpy as np

from eejax.data.rates.measurements import VisitCovariates
from eejax.engine.solve import solve_system
from eejax.errors import ConvergenceError
from eejax.inference.system import Solution, System
from eejax.models.common import units_of
from eejax.models.rates import checks
from eejax.models.rates.specification import RateModel


def solve_rates(model: RateModel) -> Solution:
    exposure, names = model.exposure, model.parameters.names
    if isinstance(exposure, VisitCovariates):
        exposure.require_measurements_at_events(model.inputs.records)
    arrays, units = exposure.lay_out(), units_of(model.inputs.sampling)
    checks.require_estimable(model, arrays, units.weight)
    system = System(model.on_vector(model.equation), arrays.data, units)
    try:
        solution = solve_system(system, np.zeros(len(names)), names)
    except ConvergenceError as error:
        raise ConvergenceError(f"{error}{checks.describe_outliers(model)}") from None
    checks.check_fitted_rates(model, solution)
    return solution
