"""JAX's functions that compare their arguments without having a kink or a jump.

They are known by their public names, since the files that hold them change between versions.
"""

import functools
import sys
from types import CodeType

from eejax.runtime.jax_internals import JaxprEqn, callers, code_of

Functions = tuple[tuple[str, str | None], ...]  # some items of a table like SMOOTH

_STATS = "jax.scipy.stats"
_ON_THE_WHOLE_LINE = "cauchy gumbel_l gumbel_r logistic multivariate_normal norm t vonmises"
# These compare only to stay accurate. For each module their names, or None for all but the rough.
SMOOTH: dict[str, str | None] = {
    "jax.numpy": "i0 logaddexp logaddexp2 sinc",
    "jax.nn": (
        "gelu log1mexp log_sigmoid log_softmax logmeanexp logsumexp mish sigmoid silu softmax "
        "softplus squareplus standardize"
    ),
    "jax.scipy.special": None,
    **{f"{_STATS}.{name}": None for name in _ON_THE_WHOLE_LINE.split()},
}
SMOOTH |= {
    f"{_STATS}.pareto": "ppf",
    f"{_STATS}.poisson": "entropy",
    f"{_STATS}.truncnorm": "isf ppf",
}
ROUGH = {"gammasgn"}


def is_in_smooth_function(eqn: JaxprEqn) -> bool:
    return _is_in(eqn, tuple(x for x in SMOOTH.items() if x[0] in sys.modules))


def is_in_distribution(eqn: JaxprEqn) -> bool:
    """Such a function may jump at the edge of its support, and be smooth in its other arguments."""
    modules = (f"{_STATS}.{name}" for name in dir(sys.modules.get(_STATS)))
    return _is_in(eqn, tuple((x, None) for x in modules if x in sys.modules))


def _is_in(eqn: JaxprEqn, functions: Functions) -> bool:
    """Importing a module takes time, and no program can have used one that is not yet imported."""
    return not _codes(functions).keys().isdisjoint(map(id, callers(eqn)))


@functools.cache
def _codes(functions: Functions) -> dict[int, CodeType]:
    """By identity, since the code of two functions can be equal."""
    found = []
    for module, listed in functions:
        members = vars(sys.modules[module])
        names = listed.split() if listed else {x for x in members if x[0] != "_"} - ROUGH
        found += [code_of(members.get(name)) for name in names]
    return {id(code): code for code in found if code is not None}
