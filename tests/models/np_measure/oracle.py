"""The estimator as plain loops over the rows."""

import numpy as np

from tests._solvers.test_local import highs_fit


def worked_example():
    r = np.random.RandomState(0)
    x = r.uniform(-2, 2, 200)
    return x, 1 + x + np.exp(x / 2) * r.standard_normal(200)


def window(x, t, bandwidth):
    """The offsets from row t in bandwidths, the widening of its window, and the weights."""
    z = (x - x[t]).reshape(len(x), -1) / bandwidth
    distance = np.linalg.norm(z, axis=1)
    width = max(1, np.sort(distance)[10] / 2)
    return z, width, np.exp(-0.5 * (distance / width) ** 2)


def mean_matrix(x, b, mean="local"):
    rows = []
    for t in range(len(x)):
        z, _, k = window(x, t, b)
        design = np.column_stack([np.ones(len(x)), z])[:, : None if mean == "local" else 1]
        k = np.ones(len(x)) / len(x) if mean == "constant" else k / k.sum()
        ridge = np.diag([0] + [1e-8] * (design.shape[1] - 1))
        rows.append(np.linalg.solve(design.T * k @ design + ridge, design.T * k)[0])
    return np.array(rows)


def weighted_quantile(e, k, tau):
    order = np.argsort(e)
    return e[order][np.argmax(np.cumsum(k[order]) / k.sum() >= tau - 1e-9)]


def quantiles(x, e, h, tau, degree=0, leave_out=True):
    found = []
    for t in range(len(x)):
        z, width, k = window(x, t, h)
        k[t] = not leave_out
        if degree:
            found.append(highs_fit(z, e, 0, width, tau, degree, t if leave_out else -1)[0])
        else:
            found.append(weighted_quantile(e, k, tau))
    return np.array(found)


def rho(u, tau):
    return u * (tau - (u < 0))


def measure(e, q, tau, w=1):
    """H and its standard error."""
    u, r = w * rho(e - q, tau), w * rho(e - weighted_quantile(e, np.ones(len(e)), tau), tau)
    h = 1 - u.sum() / r.sum()
    return h, np.std(((1 - h) * r - u) / r.mean(), ddof=1) / np.sqrt(len(e))
