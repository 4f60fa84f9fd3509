"""The paper's equations in plain NumPy, for one sample. Users are lists; nothing is optimised."""

import numpy as np
from numpy.linalg import det, inv
from scipy.linalg import block_diag
from scipy.optimize import brentq


def h(matrix):
    return matrix.conj().T


def split(precoder, streams):
    return np.split(precoder, np.cumsum(streams)[:-1], axis=1)


def rates(channels, noise, precoder, streams):
    parts, result = split(precoder, streams), []
    for k, channel in enumerate(channels):
        heard = [channel @ part @ h(part) @ h(channel) for part in parts]
        rest = sum(heard[:k] + heard[k + 1 :]) + noise[k] * np.eye(len(channel))
        result.append(np.log2(det(np.eye(len(channel)) + heard[k] @ inv(rest)).real))
    return np.array(result)


def receivers(channels, noise, precoder, streams):
    us, ws = [], []
    for channel, sigma, own in zip(channels, noise, split(precoder, streams), strict=True):
        total = channel @ precoder @ h(precoder) @ h(channel) + sigma * np.eye(len(channel))
        us.append(inv(total) @ channel @ own)
        ws.append(inv(np.eye(own.shape[1]) - h(us[-1]) @ channel @ own))
    return us, ws


def quadratic(channels, noise, weights, precoder, streams):
    """The block-diagonal matrices A and B of the paper's Section V."""
    terms = list(zip(weights, *receivers(channels, noise, precoder, streams), strict=True))
    a = block_diag(*(alpha * u @ w @ h(u) for alpha, u, w in terms))
    return a, block_diag(*(alpha * w @ h(u) for alpha, u, w in terms))


def wmmse(channels, noise, weights, streams, power, precoder):
    """One iteration of Algorithm 1."""
    stacked, (a, b) = np.vstack(channels), quadratic(channels, noise, weights, precoder, streams)
    left, right = h(stacked) @ a @ stacked, h(stacked) @ h(b)
    unconstrained = np.linalg.pinv(left, 1e-11, hermitian=True) @ right
    if np.linalg.norm(unconstrained) ** 2 <= power:
        return unconstrained

    def at(mu):
        return inv(left + mu * np.eye(len(left))) @ right

    return at(brentq(lambda mu: np.linalg.norm(at(mu)) ** 2 - power, 1e-7, 1e7, xtol=1e-15))


def rwmmse(channels, noise, weights, streams, power, precoder):
    """One iteration of Algorithm 2, with the N-dimensional update as the paper first states it."""
    stacked = np.vstack(channels)
    gram = stacked @ h(stacked)
    scaled_noise = noise / power * np.linalg.norm(precoder) ** 2
    a, b = quadratic(channels, scaled_noise, weights, precoder, streams)
    eta = np.trace(np.repeat(noise, [len(channel) for channel in channels]) * a) / power
    x = inv(eta * gram + gram @ a @ gram) @ gram @ h(b)
    return np.sqrt(power / np.trace(gram @ x @ h(x)).real) * h(stacked) @ x


def papc(channels, noise, weights, streams, budgets, precoder):
    """One iteration of Algorithm 3."""
    stacked, (a, b) = np.vstack(channels), quadratic(channels, noise, weights, precoder, streams)
    p = h(precoder).copy()
    c = p @ h(stacked)
    for m, column in enumerate(stacked.T):
        a_m = (column.conj() @ a @ column).real
        c = c - np.outer(p[:, m], column.conj())
        b_m = -b @ column + c @ a @ column
        p[:, m] = -b_m * min(1 / a_m, np.sqrt(budgets[m]) / np.linalg.norm(b_m))
        c = c + np.outer(p[:, m], column.conj())
    return h(p)
