"""The best linear methods for a noisy recording. Each returns eigenvalues for one row, given the true rank."""

import io
from contextlib import redirect_stdout

import numpy as np
from numpy import ndarray
from numpy.lib.stride_tricks import sliding_window_view


def subspace_identification(rows: ndarray, rank: int, window: int) -> ndarray:
    """Regress the next window on the last, and shift the leading directions of that prediction by one row."""
    window = max(window, -(-rank // rows.shape[1]) + 1)
    both = _hankel(rows, 2 * window)
    past, future = np.hsplit(both - both.mean(axis=0), 2)
    predicted = past @ np.linalg.lstsq(past, future)[0]
    observability = np.linalg.svd(predicted, full_matrices=False)[2][:rank].T
    columns = rows.shape[1]
    return np.linalg.eigvals(np.linalg.lstsq(observability[:-columns], observability[columns:])[0])


def bopdmd(rows: ndarray, rank: int, window: int) -> ndarray:
    """PyDMD's optimised DMD, on a window of delays."""
    from pydmd import BOPDMD

    snapshots = _hankel(rows, max(window, -(-rank // rows.shape[1]))).T
    model = BOPDMD(svd_rank=rank, varpro_opts_dict={"tol": 1e-9, "maxiter": 100})
    with redirect_stdout(io.StringIO()):  # it prints a paragraph for each start that fails
        return np.exp(model.fit(snapshots, np.arange(snapshots.shape[1])).eigs)


def _hankel(rows: ndarray, window: int) -> ndarray:
    return sliding_window_view(rows, window, axis=0).swapaxes(1, 2).reshape(len(rows) - window + 1, -1)
