"""JAX's functions that compare their arguments without having a kink or a jump.

They are known by their public names, since the files that hold them change between versions.
"""

import functools
import sys
from types import CodeType

from eejax.core.jax_internals import JaxprEqn, callers, code_of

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
ROUGH = {"gammasgn"}


def is_in_smooth_function(eqn: JaxprEqn) -> bool:
    return _is_in(eqn, tuple(name for name in SMOOTH if name in sys.modules))


def is_in_distribution(eqn: JaxprEqn) -> bool:
    """Such a function may jump at the edge of its support, and be smooth in its other arguments."""
    families = tuple(vars(sys.modules[_STATS])) if _STATS in sys.modules else ()
    return _is_in(eqn, tuple(x for name in families if (x := f"{_STATS}.{name}") in sys.modules))


def _is_in(eqn: JaxprEqn, modules: tuple[str, ...]) -> bool:
    """Importing a module takes time, and no program can have used one that is not yet imported."""
    return not _codes(modules).keys().isdisjoint(map(id, callers(eqn)))


@functools.cache
def _codes(modules: tuple[str, ...]) -> dict[int, CodeType]:
    """By identity, since the code of two functions can be equal."""
    found = []
    for module in modules:
        members, listed = vars(sys.modules[module]), SMOOTH.get(module)
        names = listed.split() if listed else {x for x in members if x[0] != "_"} - ROUGH
        found += [code_of(members.get(name)) for name in names]
    return {id(code): code for code in found if code is not None}
