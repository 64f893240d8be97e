"""Solving a rate model."""

import numpy as np

from eejax.data.visits.measurements import VisitCovariates
from eejax.engine.solve import solve_system
from eejax.equations import links
from eejax.models.rates import checks
from eejax.models.rates.specification import RateModel
from eejax.runtime.errors import ConvergenceError
from eejax.solvers.fallbacks import with_fallbacks
from eejax.solvers.solution import Policy, Solution, as_given
from eejax.solvers.system import System


def solve_rates(model: RateModel) -> Solution:
    exposure, names = model.exposure, model.parameters.names
    if isinstance(exposure, VisitCovariates):
        exposure.require_measurements_at_events(model.inputs.records)
    arrays, units = exposure.lay_out(), model.inputs.sample.units
    checks.require_estimable(model, arrays, units.weight)
    system = System(model.on_vector(model.equation), arrays.data, units)
    # If Newton finds no root of a concave problem there is none, and other ways only take time.
    additive, equation = exposure.terms.additive, model.equation
    concave = (
        equation.h is links.exp
        if additive == 0
        else (additive == len(names) and equation.g is links.identity)
    )
    policy = Policy((np.zeros(len(names)),), (as_given,) if concave else with_fallbacks())
    try:
        solution = solve_system(system, policy, names)
    except ConvergenceError as error:
        raise ConvergenceError(f"{error}{checks.describe_outliers(model)}") from None
    checks.check_fitted_rates(model, solution)
    return solution
