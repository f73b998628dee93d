"""The posterior of a small spike-and-slab model, by enumerating its supports."""

import itertools

import numpy as np
from scipy import optimize, special, stats


def _log_orthants(means, covariances):
    """log P(z > 0) for a batch of normal laws, by Genz's separation of variables."""
    count, size = means.shape
    roots, points = np.linalg.cholesky(covariances), stats.qmc.Sobol(size, seed=0).random(256)
    white, logs = np.zeros((count, size, len(points))), 0.0
    for i in range(size):
        so_far = means[:, i, None] + np.einsum("bj,bjp->bp", roots[:, i], white)
        each = special.log_ndtr(so_far / roots[:, i, i, None])
        white[:, i], logs = -special.ndtri_exp(each + np.log(points[:, i])), logs + each
    return special.logsumexp(logs, 1) - np.log(len(points))


class Supports:
    """Each pattern of signs, and the density of y under it over that under no spikes."""

    def __init__(self, matrix, y, sigma, scale, nonnegative):
        matrix, y, sides = matrix / np.reshape(sigma, (-1, 1)), y / sigma, 2 - nonnegative
        self.signs = np.array(
            list(itertools.product([0, 1, -1][: sides + 1], repeat=matrix.shape[1]))
        )
        self.counts, self.logs = np.sum(self.signs != 0, 1), np.zeros(len(self.signs))
        for k in range(1, matrix.shape[1] + 1):
            signs = self.signs[self.counts == k]
            columns = (signs[:, :, None] * matrix.T)[signs != 0].reshape(len(signs), k, -1)
            covariances = np.linalg.inv(columns @ columns.mT)
            pulls = columns @ y - 1 / scale
            means = np.einsum("bij,bj->bi", covariances, pulls)
            gauss = np.sum(means * pulls, 1) + np.linalg.slogdet(2 * np.pi * covariances)[1]
            self.logs[self.counts == k] = (
                gauss / 2 - k * np.log(sides * scale) + _log_orthants(means, covariances)
            )

    def _joint(self, share, clustering=1.0):
        """For the Markov chain with this share and odds ratio, between two zeros."""

        def table(mixed):
            return np.array([[1 - share - mixed, mixed], [mixed, share - mixed]])

        def excess(mixed):
            return np.diag(table(mixed)).prod() - clustering * mixed**2

        pairs = table(optimize.brentq(excess, 0, min(share, 1 - share)))
        z = np.pad(self.signs != 0, [(0, 0), (1, 1)]).astype(int)
        steps = pairs / pairs.sum(1, keepdims=True)
        whole = np.linalg.matrix_power(steps, z.shape[1] - 1)[0, 0]
        return self.logs + np.log(steps[z[:, :-1], z[:, 1:]]).sum(1) - np.log(whole)

    def log_evidence(self, share):
        return special.logsumexp(self._joint(share))

    def nonzero(self, share, clustering=1.0):
        return special.softmax(self._joint(share, clustering)) @ (self.signs != 0)
