"""JAX's matrix factorisations in NumPy, each for a whole batch of matrices at once.

NumPy has no LU factors or triangular solve, and SciPy's loop over a batch in Python. An equation
often has a small matrix for every unit, so those two loop over the columns instead.
"""

import functools
from collections.abc import Sequence

import numpy as np

from eejax.runtime.arrays import NDArray
from eejax.runtime.operations import Operation, Rule, Types, Unknown


def _or_nan(factorise: Operation, a: NDArray) -> Sequence[NDArray]:
    """Where LAPACK fails, XLA gives NaN for that matrix alone."""
    try:
        return factorise(a)
    except np.linalg.LinAlgError:
        if a.ndim == 2:
            return [np.nan * part for part in factorise(np.eye(*a.shape))]
        return [np.stack(parts) for parts in zip(*(_or_nan(factorise, x) for x in a), strict=True)]


def _cholesky(types: Types) -> Operation:
    return lambda a: np.tril(_or_nan(lambda x: [np.linalg.cholesky(x)], a)[0])


def _eigh(types: Types, *, lower: bool, sort_eigenvalues: bool) -> Operation:
    return functools.partial(_or_nan, lambda a: np.linalg.eigh(a, "L" if lower else "U")[::-1])


def _svd(types: Types, *, full_matrices: bool, compute_uv: bool) -> Operation:
    def svd(a: NDArray) -> Sequence[NDArray]:
        if not np.isfinite(a).all():  # LAPACK might never return
            raise np.linalg.LinAlgError
        if not compute_uv:
            return [np.linalg.svdvals(a)]
        left, values, right = np.linalg.svd(a, full_matrices)
        return values, left, right

    return functools.partial(_or_nan, svd)


def _qr(types: Types, *, pivoting: bool, full_matrices: bool) -> Operation:
    if pivoting:
        raise Unknown
    return functools.partial(np.linalg.qr, mode="complete" if full_matrices else "reduced")


def _lu(types: Types) -> Operation:
    *batch, rows, columns = types.result.shape
    unmoved = np.arange(rows, dtype=np.int32)[None]

    def lu(a: NDArray) -> list[NDArray]:
        a = a.reshape(-1, rows, columns).copy()
        each, pivots = np.arange(len(a)), np.empty((len(a), min(rows, columns)), np.int32)
        order = np.repeat(unmoved, len(a), axis=0)
        for k in range(min(rows, columns)):
            pivots[:, k] = largest = k + np.abs(a[:, k:, k]).argmax(axis=1)
            for x in (a, order) if np.count_nonzero(largest - k) else ():
                x[each, k], x[each, largest] = x[each, largest], x[each, k]
            pivot, below = a[:, k, k, None], a[:, k + 1 :, k]
            below /= pivot + (pivot == 0)
            a[:, k + 1 :, k + 1 :] -= below[..., None] * a[:, None, k, k + 1 :]
        return [x.reshape(*batch, *x.shape[1:]) for x in (a, pivots, order)]

    return lu


def _triangular_solve(
    types: Types,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Operation:
    # Every case becomes a solve from the left with a lower triangle.
    transposed = transpose_a == left_side
    order = slice(None, None, 1 if lower != transposed else -1)

    def solve(a: NDArray, b: NDArray) -> NDArray:
        a = (a.mT if transposed else a)[..., order, order]
        x = (b if left_side else b.mT)[..., order, :].copy()
        for k in range(a.shape[-1]):
            if k:
                x[..., k, :] -= np.einsum("...i,...ij->...j", a[..., k, :k], x[..., :k, :])
            if not unit_diagonal:
                x[..., k, :] /= a[..., k, k, None]
        return x[..., order, :] if left_side else x[..., order, :].mT

    return solve


RULES: dict[str, Rule] = {
    "cholesky": _cholesky,
    "eigh": _eigh,
    "lu": _lu,
    "qr": _qr,
    "svd": _svd,
    "triangular_solve": _triangular_solve,
}
