"""The forecast recursion on levels, for many paths at once.

A state has a column for each path. Its rows are the last p + d levels and the last q innovations,
newest first, then this step's standard normals, then a constant.
"""

import numpy as np

from mortstat.dynamics.varma import Parameters


def coefficients(parameters: Parameters, d: int, root: np.ndarray) -> np.ndarray:
    """Return the (..., k, state rows) matrix that gives the next level; `root` is Σ's."""
    beta, ar, ma, _ = parameters
    *batch, p, k, _ = ar.shape
    polynomial = np.zeros((*batch, 1 + p + d, k, k))
    polynomial[..., 0, :, :] = -np.eye(k)
    polynomial[..., 1 : p + 1, :, :] = ar
    intercept = -polynomial.sum(axis=-3) @ beta[..., 0, :, None]
    for _ in range(d):
        polynomial[..., 1:, :, :] -= polynomial[..., :-1, :, :].copy()
    blocks = [*np.moveaxis(polynomial, -3, 0)[1:], *np.moveaxis(ma, -3, 0), root, intercept]
    return np.concatenate(blocks, axis=-1)


def _multiply(matrix: np.ndarray, state: np.ndarray, out: np.ndarray) -> None:
    if matrix.ndim == 2:
        np.matmul(matrix, state, out=out)
    else:
        np.einsum("ijc,jc->ic", matrix, state, out=out)


def advance(matrix: np.ndarray, state: np.ndarray, q: int, paths: np.ndarray) -> None:
    """Turn `paths`, (steps, k, columns), from normals into levels, and move `state` along.

    `matrix` comes from `coefficients`, with a last axis if each path has its own.
    """
    k = len(matrix)
    blocks = state[:-1].reshape(-1, k, state.shape[1])
    levels, innovations, normals = list(blocks[: -q - 1]), list(blocks[-q - 1 : -1]), blocks[-1]
    shifts = [
        (lags[i], lags[i - 1])
        for lags in (levels, innovations)
        for i in range(len(lags) - 1, 0, -1)
    ]
    root = matrix[:, -k - 1 : -1]
    for row in paths:
        normals[...] = row
        _multiply(matrix, state, row)
        for older, newer in shifts:
            older[...] = newer
        if levels:
            levels[0][...] = row
        if innovations:
            _multiply(root, normals, innovations[0])
