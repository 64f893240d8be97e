"""Slow, plain NumPy versions of the estimators, with subject-by-time matrices and loops."""

import numpy as np
from scipy import optimize

LINKS = {
    "identity": (lambda x: x, np.ones_like),
    "exp": (np.exp, np.exp),
    "linear": (lambda x: 1 + x, np.ones_like),
    "softplus": (lambda x: np.logaddexp(x, 0), lambda x: 1 / (1 + np.exp(-x))),
}


def differences(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([function(point + x) - function(point - x) for x in moves]).T / (2 * step)


def root(function, start):
    found = optimize.root(function, start, tol=1e-12)
    assert np.abs(found.fun).max() < 1e-8
    return found.x


def sandwich(equation, theta, w, cluster=None):
    """Standard errors for equation(theta, w), by finite differences."""
    bread = differences(lambda x: equation(x, w), theta)
    scores = differences(lambda x: equation(theta, w * x), np.ones(len(w)))
    if cluster is not None:
        scores = scores @ (cluster[:, None] == np.unique(cluster))
    return np.linalg.norm(np.linalg.solve(bread, scores), axis=1)


def effects(theta, z, x, g="identity", h="exp", instrument="score"):
    """g, h and the instrument D, for covariates along the last axis."""
    gamma, beta = np.split(theta, [z.shape[-1]])
    (g, g_slope), (h, h_slope) = (f(z @ gamma) for f in LINKS[g]), (f(x @ beta) for f in LINKS[h])
    g, h = g * (len(gamma) > 0), h if len(beta) else np.ones_like(h)
    if instrument == "score":
        z, x = (
            z * ratio(g_slope, h)[..., None],
            x * np.where(h == h_slope, 1, ratio(h_slope, h))[..., None],
        )
    return g, h, np.concatenate([z, x], axis=-1)


def ratio(top, bottom):
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom != 0)


class Rates:
    """The rate equation for a table of intervals, with a matrix of rows by times."""

    def __init__(self, table, additive=(), multiplicative=(), strata=None, times=(), **links):
        self.subject, self.links = np.unique(table.id, return_inverse=True)[1], links
        self.z, self.x = (table[list(part)].to_numpy(float) for part in (additive, multiplicative))
        self.times = np.unique([*table.start, *table.stop, *times])
        self.dt = np.diff(self.times, prepend=self.times[0])
        start, stop = (table[name].to_numpy()[:, None] for name in ("start", "stop"))
        self.at_risk = (start < self.times) & (self.times <= stop)
        self.events = (stop == self.times) * table.event.to_numpy()[:, None]
        self.stratum = np.zeros(len(table)) if strata is None else table[strata].to_numpy()

    def parts(self, theta, w):
        """For each stratum: its rows, their instruments and residual increments, and dmu."""
        g, h, instrument = effects(theta, self.z, self.x, **self.links)
        for stratum in np.unique(self.stratum):
            own = self.stratum == stratum
            y, weights = self.at_risk[own], w[self.subject[own]]
            raw = self.events[own] - y * np.outer(g[own], self.dt)
            baseline = ratio(weights @ raw, (weights * h[own]) @ y)
            yield own, instrument[own], raw - y * np.outer(h[own], baseline), baseline

    def __call__(self, theta, w):
        g, h, instrument = effects(theta, self.z, self.x, **self.links)
        total = 0
        for stratum in np.unique(self.stratum):
            weights = w[self.subject] * (self.stratum == stratum)
            risk = self.at_risk * (weights * h)[:, None]
            mean = ratio(risk.T @ instrument, risk.sum(axis=0)[:, None])
            raw = weights[:, None] * (self.events - self.at_risk * np.outer(g, self.dt))
            total += np.einsum("rtp,rt->p", instrument[:, None] - mean, raw)
        return total


def kernel_weights(shape, distance):
    if shape == "gaussian":
        return np.exp(-0.5 * (distance / 0.3706505546) ** 2)
    return (np.abs(distance) <= 1) * (1 - distance**2 if shape == "epanechnikov" else 1.0)


class Visits:
    """The rate equation for a table of visits, with a matrix of times by measurements."""

    def __init__(self, table, additive, multiplicative, method, bandwidth=None, steps=2000):
        names, self.split = [*additive, *multiplicative], len(additive)
        table = table.assign(subject=np.unique(table.id, return_inverse=True)[1])
        end = table.groupby("subject").time.max().to_numpy()
        events, measured = table[table.kind == 1], table[table.kind > 0]
        self.event_subject, self.at_events = events.subject.to_numpy(), events[names].to_numpy()
        cuts = np.unique([*np.linspace(0, end.max(), steps), *end])
        if method == "carried":
            cuts = np.unique([0, *table.time])
        self.dt, self.events = np.diff(cuts), len(events)
        self.times = times = np.concatenate([events.time, cuts[1:] - self.dt / 2])
        self.at_risk = 1.0 * (times[:, None] <= end)
        if bandwidth is not None:
            regular = table[(table.kind == 2) & (table.time > 0)]
            at = np.clip(times, bandwidth, end.max() - bandwidth)
            self.kernel = kernel_weights(
                method, (at[:, None] - regular.time.to_numpy()) / bandwidth
            )
            self.subject, self.values = regular.subject.to_numpy(), regular[names].to_numpy()
            return
        self.kernel, self.subject = self.at_risk, np.arange(len(end))
        self.values = np.empty((len(times), len(end), len(names)))
        for subject, own in measured.sort_values("time").groupby("subject"):
            for column, name in enumerate(names):
                latest = own[name].to_numpy()[np.searchsorted(own.time, times, "right") - 1]
                path = latest if method == "carried" else np.interp(times, own.time, own[name])
                self.values[:, subject, column] = path

    def means(self, theta, w):
        """E_t of h, g, D h and D g."""
        g, h, d = effects(theta, *np.split(self.values, [self.split], axis=-1))
        values = np.concatenate([np.stack([h, g], -1), d * h[..., None], d * g[..., None]], -1)
        weights = self.kernel * w[self.subject]
        sums = weights @ values if values.ndim == 2 else np.einsum("ts,tsk->tk", weights, values)
        return np.split(ratio(sums, weights.sum(axis=1)[:, None]), [1, 2, 2 + len(theta)], axis=1)

    def __call__(self, theta, w):
        h, g, dh, dg = self.means(theta, w)
        own = effects(theta, *np.split(self.at_events, [self.split], axis=-1))[2]
        mean, count = ratio(dh, h), self.events
        drift = (self.dt * (self.at_risk @ w)[count:]) @ (dg - mean * g)[count:]
        return (w[self.event_subject] * (h[:count, 0] > 0)) @ (own - mean[:count]) - drift

    def baseline(self, theta, w, until):
        h, g, _, _ = (x[:, 0] for x in self.means(theta, w))
        jumps = w[self.event_subject] / ((self.at_risk @ w) * h)[: self.events]
        steps = np.concatenate([jumps, -self.dt * ratio(g, h)[self.events :]])
        return steps @ (self.times[:, None] <= until)


def mean_count(table, times, deaths=False):
    """integral S(u-) dN / Y, one time after another."""
    alive, total, values = 1.0, 0.0, np.zeros(len(times))
    start, stop, event = (table[name].to_numpy() for name in ("start", "stop", "event"))
    death = table.death.to_numpy() if deaths else 0 * event
    for time in np.unique(stop):
        at_risk = np.sum((start < time) & (time <= stop))
        total += alive * event[stop == time].sum() / at_risk
        alive *= 1 - death[stop == time].sum() / at_risk
        values[np.asarray(times) >= time] = total
    return values


def pseudo_values(table, times, deaths=False):
    ids = np.unique(table.id)
    without = np.array([mean_count(table[table.id != i], times, deaths) for i in ids])
    return len(ids) * mean_count(table, times, deaths) - (len(ids) - 1) * without
