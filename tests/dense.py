"""Likelihoods with several maxima, written out densely and maximised by SciPy from many starts."""

import numpy as np
import pandas as pd
from scipy import optimize, special, stats


def count_likelihood(theta, x, time, y):
    mean, k = time * np.exp(x @ theta[:-1]), theta[-1]
    if k == 0:
        return stats.poisson.logpmf(y, mean).sum()
    return stats.nbinom.logpmf(y, 1 / k, 1 / (1 + k * mean)).sum()


def count_profile(x, time, y, dispersions):
    """The log-likelihood at each dispersion, with the coefficients from Fisher scoring."""
    beta, heights = np.linalg.lstsq(x, np.log((y + 0.5) / time), rcond=None)[0], []
    for k in dispersions:
        for _ in range(200):
            mean = time * np.exp(x @ beta)
            shrink = 1 / (1 + k * mean)
            information = (x.T * mean * (1 + k * y) * shrink**2) @ x
            step = np.linalg.solve(information, ((y - mean) * shrink) @ x)
            beta = beta + step / max(1, np.abs(step).max())
            if np.abs(step).max() < 1e-7:
                break
        heights.append(count_likelihood(np.append(beta, k), x, time, y))
    return np.array(heights)


def frail_trial(rng, n, variance, power, rate=0.8):
    """A table of subjects, and one of their events."""
    arm = np.arange(n) % 2
    frailty = rng.gamma(1 / variance, variance, n) if variance else np.ones(n)
    life = rng.exponential(size=n) / (0.5 * frailty**power * 0.7**arm)
    end = np.minimum(life, rng.uniform(1.5, 3, n)) + 1e-6 * rng.random(n)
    people = pd.DataFrame({"id": np.arange(n), "arm": arm, "end": end, "dead": life < end})
    who = np.repeat(people.id, rng.poisson(rate * frailty * end * 0.7**arm)).to_numpy()
    return people, pd.DataFrame({"id": who, "t": end[who] * rng.random(len(who))})


class JointFrailty:
    """With a parameter for each jump of both baselines, and a fixed fine grid of log u."""

    def __init__(self, people, events):
        self.arm, end = people.arm.to_numpy(), people.end.to_numpy()
        self.counts = np.bincount(events.id, minlength=len(end)), 1 * people.dead.to_numpy()
        jumps = [np.unique(x, return_counts=True) for x in (events.t, end[people.dead])]
        self.at_risk = [1.0 * (end[:, None] >= times) for times, _ in jumps]
        self.ties = [ties for _, ties in jumps]
        z = np.arange(-6.5, 4.5, 0.06)
        self.s, self.width = 0.1 * np.sinh(z), np.cosh(z)

    def _loss(self, x):
        log_variance, power, s = x[2], x[3], self.s
        logs = np.split(x[4:], [len(self.ties[0])])
        risks = np.exp(np.outer(x[:2], self.arm))
        totals = [risks[k] * (self.at_risk[k] @ np.exp(logs[k])) for k in (0, 1)]
        factors = np.exp(s), np.exp(np.minimum(power * s, 200))
        bend = (s - np.expm1(s)) * np.exp(-log_variance)
        prior = special.log_softmax(bend + np.log(self.width))
        terms = prior + np.outer(self.counts[0] + power * self.counts[1], s)
        terms -= np.outer(totals[0], factors[0]) + np.outer(totals[1], factors[1])
        each = special.logsumexp(terms, axis=1)
        posterior = np.exp(terms - each[:, None])
        means = [posterior @ factor for factor in factors]
        height = each.sum() + sum(
            x[k] * self.arm @ self.counts[k] + self.ties[k] @ logs[k] for k in (0, 1)
        )
        gradient = [
            *(self.arm @ (self.counts[k] - means[k] * totals[k]) for k in (0, 1)),
            -np.sum((posterior - np.exp(prior)) @ bend),
            self.counts[1] @ posterior @ s - totals[1] @ posterior @ (s * factors[1]),
            *(
                self.ties[k] - np.exp(logs[k]) * ((means[k] * risks[k]) @ self.at_risk[k])
                for k in (0, 1)
            ),
        ]
        return -height, -np.hstack(gradient)

    def maximum(self, variance, power, *, fixed=False):
        """From this start: the height, then both effects, the variance and the power."""
        start = [0, 0, np.log(max(variance, 1e-7)), power]
        jumps = [np.log(a / b.sum(axis=0)) for a, b in zip(self.ties, self.at_risk, strict=True)]
        start = np.hstack([start, *jumps])
        bounds = [(-25, 25)] * len(start)
        bounds[2:4] = [(x, x) for x in start[2:4]] if fixed else [(-8, 2), (-10, 10)]
        options = {"ftol": 1e-13, "maxiter": 1000}
        found = optimize.minimize(self._loss, start, jac=True, bounds=bounds, options=options)
        return np.array([-found.fun, *found.x[:2], np.exp(found.x[2]), found.x[3]])
