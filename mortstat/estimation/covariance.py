"""Covariance of the estimates under the constraints."""

import numpy as np
from scipy import sparse
from scipy.linalg import qr

_CHUNK = 4096


def constrained_root(information: np.ndarray, constraints: np.ndarray) -> np.ndarray:
    """Return R such that R·R′ inverts `information` where the constraints' rows leave room.

    Raises LinAlgError if it is not positive semi-definite there.
    """
    diagonal = np.abs(information.diagonal())
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    scaled = information * scale * scale[:, None]
    rows = constraints * scale
    free = np.eye(len(scale))
    if len(rows):
        free = qr((rows / np.linalg.norm(rows, axis=1, keepdims=True)).T)[0][:, len(rows) :]
    values, vectors = np.linalg.eigh(free.T @ scaled @ free)
    if values[0] < -1e-8:
        raise np.linalg.LinAlgError("The information is not positive semi-definite.")
    informed = values > 1e-15 * values[-1]
    root = free @ (vectors[:, informed] / np.sqrt(values[informed]))
    # A parameter that the constraints fix has variance 0, not rounding error.
    root[np.linalg.norm(free, axis=1) < 1e-10] = 0
    return root * scale[:, None]


def row_variances(jacobian: sparse.csr_array, cov: np.ndarray) -> np.ndarray:
    """Return the diagonal of J·cov·J′, a few thousand rows at a time."""
    chunks = (jacobian[start : start + _CHUNK] for start in range(0, jacobian.shape[0], _CHUNK))
    variances = [np.ravel(chunk.multiply(chunk @ cov).sum(axis=1)) for chunk in chunks]
    return np.maximum(np.concatenate(variances), 0)
