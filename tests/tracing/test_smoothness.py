"""Which of JAX's functions count as having a kink or a jump."""

import inspect
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats

from eejax.tracing.traced import Traced, has_exact_slope, is_piecewise

X = np.full(3, 0.5)


def traced(function):
    return Traced(function, X)


def with_moving(name, argument):
    function = operator.attrgetter(name)(jax if name.startswith(("nn.", "numpy.")) else stats)
    given = inspect.signature(function).parameters
    fixed = {key: X for key, x in given.items() if x.default is x.empty}
    return traced(lambda x: function(**(fixed | {argument: x})))


SMOOTH_SPECIAL = "ndtr log_ndtr ndtri logsumexp softmax logit gamma factorial exp1 i0 i1 entr"
SMOOTH = """
    nn.softplus:x nn.log_sigmoid:x nn.log_softmax:x nn.gelu:x nn.mish:x nn.squareplus:x
    nn.log1mexp:x nn.standardize:x norm.cdf:x norm.logcdf:loc norm.logsf:scale norm.ppf:q
    t.logpdf:df logistic.logpdf:loc cauchy.logcdf:x gumbel_r.logsf:x vonmises.logpdf:kappa
    bernoulli.logpmf:p binom.logpmf:p poisson.logpmf:mu nbinom.logpmf:n beta.logpdf:a
    gamma.logpdf:a gamma.logpdf:scale gamma.sf:scale expon.logpdf:scale expon.logsf:scale
    chi2.logpdf:df laplace.logpdf:scale pareto.logpdf:b
"""
ROUGH = """
    nn.relu:x nn.leaky_relu:x nn.hard_tanh:x nn.selu:x laplace.logpdf:loc uniform.pdf:scale
    uniform.logpdf:x expon.pdf:loc expon.cdf:x gamma.logpdf:loc pareto.logpdf:scale poisson.cdf:k
    bernoulli.ppf:p truncnorm.pdf:a
"""


@pytest.mark.parametrize("name", SMOOTH_SPECIAL.split())
def test_special_functions_are_smooth(name):
    assert not is_piecewise(traced(getattr(special, name)))


@pytest.mark.parametrize("case", [*SMOOTH.split(), *ROUGH.split()])
def test_each_argument_of_a_distribution_is_judged_by_itself(case):
    assert is_piecewise(with_moving(*case.split(":"))) == (case in ROUGH.split())


@pytest.mark.parametrize(
    "function",
    [
        special.gammasgn,
        stats.rankdata,
        lambda x: special.ndtr(jnp.abs(x)),
        lambda x: special.ndtr(x) > 0.5,
        lambda x: jnp.nanmean(jnp.where(x > 1, jnp.nan, x)),
        lambda x: jax.nn.standardize(x) + jnp.clip(x, 0),  # which JAX first traces in standardize
    ],
)
def test_a_kink_beside_a_smooth_function_is_seen(function):
    assert is_piecewise(traced(function))


def test_a_kink_counts_only_if_it_reaches_the_result():
    both = jax.jit(lambda x: (x**2, jnp.abs(x)))
    assert not is_piecewise(traced(lambda x: both(x)[0]))
    assert is_piecewise(traced(lambda x: both(x)[1]))

    def looped(x):  # it reaches the result only in the second turn
        return jax.lax.fori_loop(0, 2, lambda _, s: (s[1], abs(s[0])), (x, x))[0]

    assert is_piecewise(traced(looped))


def test_only_jaxs_own_rules_are_trusted():
    halved = jax.custom_jvp(special.ndtr)
    halved.defjvps(lambda tangent, value, x: tangent / 2)
    assert has_exact_slope(traced(stats.norm.logcdf))
    assert not has_exact_slope(traced(halved))
