"""Everyday estimating equations.

Each takes the keys of its columns in `data`. `x` is the key of a matrix, or a list of keys of
columns, in which a number is a constant, such as 1 for the intercept. Inside `stack`, each finds
its own part of theta by the name that it was given, and the parts that it builds on by theirs.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from eejax.equations.compose import Equation, Part
from eejax.errors import DataError, require_choice
from eejax.layouts import Array

Columns: TypeAlias = str | Sequence[str | float]

INVERSE_LINKS = {"linear": lambda eta: eta, "logistic": jax.nn.sigmoid, "poisson": jnp.exp}


def _vector(row: Any, x: Columns) -> Array:
    keys = [x] if isinstance(x, str) else x
    parts = [jnp.atleast_1d(row[key] if isinstance(key, str) else key) for key in keys]
    return jnp.concatenate(parts).astype(float)


def _require_positive(argument: str, value: float) -> None:
    if not value > 0:
        raise DataError(f"{argument} must be positive; got {value!r}.")


def smoothed_indicator(x: Array, bandwidth: float) -> Array:
    """Phi(x / bandwidth), a stand-in for 1{x > 0} whose derivative is not zero.

    A bandwidth of about sd(x) n^(-1/3) leaves a bias smaller than the standard error.

    Example:
        >>> float(ee.equations.smoothed_indicator(0.0, bandwidth=0.1))
        0.5
    """
    return jax.scipy.special.ndtr(x / bandwidth)


def mean_variance(y: str) -> Equation:
    """(y - m, (y - m)^2 - v), for theta = (m, v).

    Example:
        >>> ee.solve(ee.equations.mean_variance("y"), sample, [0.0, 1.0]).params.shape
        (2,)
    """

    def psi(own: Array, theta: Any, row: Any) -> Array:
        return jnp.stack([row[y] - own[0], (row[y] - own[0]) ** 2 - own[1]])

    return Part(psi)


def glm(y: str, x: Columns, family: str = "linear", *, offset: str | None = None) -> Equation:
    """(y - m(x'beta + offset)) x, for `"linear"`, `"logistic"` or `"poisson"` regression.

    Example:
        >>> logistic = ee.equations.glm("a", [1, "x"], "logistic")
        >>> ee.solve(logistic, sample, np.zeros(2)).params.shape
        (2,)
    """
    require_choice("family", family, INVERSE_LINKS)

    def psi(own: Array, theta: Any, row: Any) -> Array:
        shift = 0.0 if offset is None else row[offset]
        residual = row[y] - INVERSE_LINKS[family](_vector(row, x) @ own + shift)
        valid = (row[y] >= 0) & (row[y] <= 1) if family == "logistic" else True
        return jnp.where(valid, residual, jnp.nan) * _vector(row, x)

    return Part(psi)


def multinomial(y: str, x: Columns) -> Equation:
    """(1{y = k} - p_k) x, for y coded 0, 1, ... and theta of shape (levels - 1, terms).

    Level 0 is the reference.

    Example:
        >>> ee.solve(ee.equations.multinomial("a", [1, "x"]), sample, np.zeros((1, 2))).theta.shape
        (1, 2)
    """

    def psi(own: Array, theta: Any, row: Any) -> Array:
        observed = row[y] == jnp.arange(len(own) + 1)
        residual = observed - jax.nn.softmax(jnp.append(0.0, own @ _vector(row, x)))
        # A code with no row of theta must not pass for the reference.
        return jnp.outer(jnp.where(observed.any(), residual[1:], jnp.nan), _vector(row, x))

    return Part(psi)


def huber(y: str, x: Columns, threshold: float = 1.345) -> Equation:
    """clip(y - x'beta, -threshold, threshold) x. The threshold is in the units of y.

    Start near the answer, as from least squares: far from it every residual is clipped.

    Example:
        >>> ee.solve(ee.equations.huber("y", [1, "x"]), sample, np.zeros(2)).params.shape
        (2,)
    """
    _require_positive("threshold", threshold)

    def psi(own: Array, theta: Any, row: Any) -> Array:
        return jnp.clip(row[y] - _vector(row, x) @ own, -threshold, threshold) * _vector(row, x)

    return Part(psi)


def quantile(y: str, x: Columns, q: float = 0.5, *, bandwidth: float) -> Equation:
    """(q - smoothed_indicator(x'beta - y, bandwidth)) x: quantile regression with valid errors.

    Take a bandwidth of about sd(residuals) n^(-1/3), and start from least squares.

    Example:
        >>> median = ee.equations.quantile("y", [1, "x"], 0.5, bandwidth=0.2)
        >>> ee.solve(median, sample, np.zeros(2)).params.shape
        (2,)
    """
    _require_positive("bandwidth", bandwidth)
    if not 0 < q < 1:
        raise DataError(f"q must lie between 0 and 1; got {q!r}.")

    def psi(own: Array, theta: Any, row: Any) -> Array:
        return (q - smoothed_indicator(_vector(row, x) @ own - row[y], bandwidth)) * _vector(row, x)

    return Part(psi)


def ridge(equation: Equation, penalty: Any) -> Equation:
    """Another equation of this catalogue, with penalty * theta taken from each row.

    `penalty` is a number, or one per coefficient; give the intercept 0. The errors describe the
    shrunken coefficients, so intervals need not cover the unshrunken ones.

    Example:
        >>> shrunk = ee.equations.ridge(ee.equations.glm("y", [1, "x"]), [0.0, 0.1])
        >>> ee.solve(shrunk, sample, np.zeros(2)).params.shape
        (2,)
    """
    if not isinstance(equation, Part):
        raise DataError(
            "ridge takes an equation from ee.equations. In your own, subtract the term."
        )
    return Part(lambda own, theta, row: equation.psi(own, theta, row) - jnp.asarray(penalty) * own)


def instrumental(y: str, x: Columns, instruments: Columns) -> Equation:
    """(y - x'beta) z. With more instruments z than terms, use it with `ee.gmm`.

    Example:
        >>> iv = ee.equations.instrumental("y", [1, "a"], instruments=[1, "x"])
        >>> ee.solve(iv, sample, np.zeros(2)).params.shape
        (2,)
    """
    return Part(
        lambda own, theta, row: (row[y] - _vector(row, x) @ own) * _vector(row, instruments)
    )


def _arm_means(own: Array, values: Array) -> Array:
    """For theta = (effect, treated mean, control mean), from a row's (treated, control) values."""
    return jnp.append(own[1] - own[2] - own[0], values - own[1:])


def _inverse_probabilities(theta: Any, row: Any, treatment: str, x: Columns, part: str) -> Array:
    logit = _vector(row, x) @ theta[part]
    return jnp.stack(
        [row[treatment] * (1 + jnp.exp(-logit)), (1 - row[treatment]) * (1 + jnp.exp(logit))]
    )


def _predictions(
    theta: Any, row: Any, designs: tuple[Columns, Columns], family: str, part: str
) -> Array:
    require_choice("family", family, INVERSE_LINKS)
    return INVERSE_LINKS[family](jnp.stack([_vector(row, x) @ theta[part] for x in designs]))


def ipw(y: str, treatment: str, x: Columns, *, propensity: str = "propensity") -> Equation:
    """Means of a y / e and (1 - a) y / (1 - e), for theta = (effect, treated, control).

    Stack it with the logistic regression of the treatment on `x`, under the name `propensity`.

    Example:
        >>> both = ee.stack(
        ...     propensity=ee.equations.glm("a", [1, "x"], "logistic"),
        ...     means=ee.equations.ipw("y", "a", [1, "x"]),
        ... )
        >>> ee.solve(both, sample, {"propensity": np.zeros(2), "means": np.zeros(3)}).params.shape
        (5,)
    """

    def psi(own: Array, theta: Any, row: Any) -> Array:
        return _arm_means(
            own, row[y] * _inverse_probabilities(theta, row, treatment, x, propensity)
        )

    return Part(psi)


def g_formula(
    treated: Columns, control: Columns, family: str = "linear", *, outcome: str = "outcome"
) -> Equation:
    """Means of the predictions m_1 and m_0, for theta = (effect, treated, control).

    Stack it with a `glm` under the name `outcome`. `treated` and `control` are that model's columns
    with the treatment set to 1 and to 0.

    Example:
        >>> both = ee.stack(
        ...     outcome=ee.equations.glm("y", [1, "a", "x"]),
        ...     means=ee.equations.g_formula([1, 1, "x"], [1, 0, "x"]),
        ... )
        >>> ee.solve(both, sample, {"outcome": np.zeros(3), "means": np.zeros(3)}).params.shape
        (6,)
    """

    def psi(own: Array, theta: Any, row: Any) -> Array:
        return _arm_means(own, _predictions(theta, row, (treated, control), family, outcome))

    return Part(psi)


def aipw(
    y: str,
    treatment: str,
    x: Columns,
    treated: Columns,
    control: Columns,
    family: str = "linear",
    *,
    propensity: str = "propensity",
    outcome: str = "outcome",
) -> Equation:
    """Means of m_1 + a (y - m_1) / e and its control twin, for theta = (effect, treated, control).

    It takes the arguments of `ipw`, then those of `g_formula`, and is stacked with both models.

    Example:
        >>> three = ee.stack(
        ...     propensity=ee.equations.glm("a", [1, "x"], "logistic"),
        ...     outcome=ee.equations.glm("y", [1, "a", "x"]),
        ...     means=ee.equations.aipw("y", "a", [1, "x"], [1, 1, "x"], [1, 0, "x"]),
        ... )
        >>> init = {"propensity": np.zeros(2), "outcome": np.zeros(3), "means": np.zeros(3)}
        >>> ee.solve(three, sample, init).params.shape
        (8,)
    """

    def psi(own: Array, theta: Any, row: Any) -> Array:
        modelled = _predictions(theta, row, (treated, control), family, outcome)
        inverse = _inverse_probabilities(theta, row, treatment, x, propensity)
        return _arm_means(own, modelled + inverse * (row[y] - modelled))

    return Part(psi)
