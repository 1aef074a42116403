"""One design under a sequence of weights, each fit started from the basis of the one before."""

import numpy as np

from hettest._solvers.basis import report
from hettest._solvers.continuation import set_design, set_response, set_weights, solve
from hettest._solvers.design import standardise
from hettest._solvers.jit import kernel
from hettest._solvers.simd import offset, pointer
from hettest._solvers.state import OPTIMAL, attach, workspace


def sweep_weights(
    x: np.ndarray, ys: np.ndarray, taus: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The coefficients (B, m, K, p) for `ys` (B, n) and `weights` (m, n).

    They are NaN where a fit is not determined, or was not proved optimal.
    """
    design = standardise(x)
    coefs = np.full((len(ys), len(weights), len(taus), design.p), np.nan)
    arrays = (design.blocks, design.norm, design.frame, ys, taus, weights)
    _sweep(workspace(*x.shape), *(np.require(a, float, ["C", "W"]) for a in arrays), coefs)
    return coefs


@kernel
def _sweep(
    memory: np.ndarray,
    blocks: np.ndarray,
    norm: np.ndarray,
    frame: np.ndarray,
    ys: np.ndarray,
    taus: np.ndarray,
    weights: np.ndarray,
    coefs: np.ndarray,
) -> None:
    (count, m, levels, p), n = coefs.shape, ys.shape[1]
    s = attach(memory, n, p)
    set_design(s, pointer(blocks), pointer(norm), pointer(frame))
    for b in range(count):
        for k in range(levels):
            tau, warm = pointer(taus)[k], False
            for i in range(m):
                if not warm:
                    set_response(s, offset(pointer(ys), b * n))
                set_weights(s, offset(pointer(weights), i * n))
                warm = solve(s, tau, tau) == OPTIMAL
                if warm:
                    report(s, offset(pointer(coefs), ((b * m + i) * levels + k) * p))
