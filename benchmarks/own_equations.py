"""Users' equations, each beside the loop that its user would otherwise write."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

import eejax as ee
from eejax import equations as eq


class Case(NamedTuple):
    equation: Callable
    data: dict
    init: Any
    refit: Callable  # (a weight per row, the fit's estimates) to the resample's
    cluster: Any = None


def newton(x, y, residual_and_slope):
    def refit(w, theta):
        while True:
            residual, slope = residual_and_slope(x @ theta, y)
            step = np.linalg.solve((x.T * (w * slope)) @ x, x.T @ (w * residual))
            theta = theta + step
            if abs(step).max() < 1e-6:
                return theta

    return refit


def logit(eta, y):
    mean = 1 / (1 + np.exp(-eta))
    return y - mean, mean * (1 - mean)


def log_linear(eta, y):
    mean = np.exp(eta)
    return y - mean, mean


def probit(eta, y):
    sign = 2 * y - 1
    score = sign * np.exp(-(eta**2) / 2) / (np.sqrt(2 * np.pi) * special.ndtr(sign * eta))
    return score, score * (score + eta)


LOGISTIC = ee.rowwise(lambda theta, row: (row["y"] - jax.nn.sigmoid(row["x"] @ theta)) * row["x"])
POISSON = ee.rowwise(lambda theta, row: (row["y"] - jnp.exp(row["x"] @ theta)) * row["x"])


def in_matrix_form(theta, data, w):
    return (w * (data["y"] - jax.nn.sigmoid(data["x"] @ theta))) @ data["x"]


def probit_likelihood(theta, row):
    return jax.scipy.special.log_ndtr((2 * row["y"] - 1) * (row["x"] @ theta))


def doubly_robust(x, a, rng):
    y, full, p = a + x[:, 1] + rng.normal(size=len(a)), np.column_stack([a, x]), x.shape[1]
    propensity = newton(x, a, logit)

    def refit(w, theta):
        alpha = propensity(w, theta[:p])
        beta = np.linalg.solve((full.T * w) @ full, full.T @ (w * y))
        score, control = 1 / (1 + np.exp(-x @ alpha)), x @ beta[1:]
        residual = y - control - a * beta[0]
        treated_mean = w @ (control + beta[0] + a * residual / score) / w.sum()
        control_mean = w @ (control + (1 - a) * residual / (1 - score)) / w.sum()
        return np.r_[alpha, beta, treated_mean - control_mean, treated_mean, control_mean]

    equation = ee.stack(
        propensity=eq.glm("a", "x", "logistic"),
        outcome=eq.glm("y", ["a", "x"]),
        means=eq.aipw("y", "a", "x", [1, "x"], [0, "x"]),
    )
    init = {"propensity": np.zeros(p), "outcome": np.zeros(p + 1), "means": np.zeros(3)}
    return Case(equation, {"x": x, "a": a, "y": y}, init, refit)


def by_delicatessen(x, y):
    from delicatessen import MEstimator
    from delicatessen.estimating_equations import ee_regression

    def refit(w, theta):
        fit = MEstimator(lambda theta: ee_regression(theta, x, y, "logistic", weights=w), theta)
        fit.estimate()
        return fit.theta

    return refit


def case(form, n, p, readmission):
    if form == "readmission":
        terms = pd.get_dummies(readmission[["chemo", "sex", "dukes"]], drop_first=True)
        x = np.column_stack([np.ones(len(terms)), terms.to_numpy(float)])
        y, init = readmission.event.to_numpy(float), np.zeros(x.shape[1])
        return Case(LOGISTIC, {"x": x, "y": y}, init, newton(x, y, logit), readmission.id)
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1)) / 2])
    y = 1.0 * (rng.logistic(size=n) < x[:, 1])
    if form == "aipw":
        return doubly_robust(x, y, rng)
    if form == "poisson":
        y = 1.0 * rng.poisson(np.exp(x[:, 1]))
    if form == "rare":
        x[:, -1] = np.arange(n) < 24
    if form == "catalogue":
        columns = {f"x{k}": x[:, k] for k in range(1, p)}
        equation = eq.glm("y", [1, *columns], "logistic")
        return Case(equation, columns | {"y": y}, np.zeros(p), newton(x, y, logit))
    equation, family = {
        "matrix": (in_matrix_form, logit),
        "poisson": (POISSON, log_linear),
        "probit": (ee.rowwise(jax.grad(probit_likelihood)), probit),
    }.get(form, (LOGISTIC, logit))
    refit = by_delicatessen(x, y) if form == "delicatessen" else newton(x, y, family)
    return Case(equation, {"x": x, "y": y}, np.zeros(p), refit)
