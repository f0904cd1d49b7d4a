"""f(M) V on the Laplacian L of a square grid, in memory, as ratios to a peer in the same run.

    python scripts/benchmark_times.py [--side 1000] [--no-peer]

exp(-100 L) on 8 vectors is compared with SciPy's `expm_multiply`, and (L + 0.01)^-1/2 on 4 vectors
of a 150 x 150 grid with a plain Chebyshev recurrence that is told the bounds. The exact answers
come from sine transforms. The exit code is 1 if the first ratio is below 5, or an error too large.
"""

import argparse
import sys
import time

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.sparse.linalg import expm_multiply

from chess_cli import matrix_function, matrix_power

TARGET, TOLERANCE, SHIFT = 5, 1e-8, 0.01


def laplacian(side):
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))


def exact(function, side, vectors):
    """function(L) vectors"""
    line = 4 * np.sin(np.pi * np.arange(1, side + 1) / (side + 1) / 2) ** 2
    modes = scipy.fft.dstn(vectors.reshape(side, side, -1), 1, axes=(0, 1))
    modes *= function(line[:, None] + line)[:, :, None]
    return scipy.fft.idstn(modes, 1, axes=(0, 1)).reshape(vectors.shape)


def plain_recurrence(matrix, vectors):
    """matrix^-1/2 vectors, for a spectrum from SHIFT to SHIFT + 8."""
    terms = np.polynomial.chebyshev.chebinterpolate(lambda x: (4 * x + 4 + SHIFT) ** -0.5, 260)
    twice = (matrix - (4 + SHIFT) * scipy.sparse.eye_array(len(vectors))) / 2
    before, now = vectors, twice @ vectors / 2
    total = terms[0] * before + terms[1] * now
    for term in terms[2:]:
        before, now = now, twice @ now - before
        total += term * now
    return total


def timed(name, call, answer, repeats):
    """The least time, and the error."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        found = call()
        seconds.append(time.perf_counter() - start)
    report, found = getattr(found, "report", None), getattr(found, "vectors", found)
    error = (np.abs(found - answer).max(axis=0) / np.abs(answer).max(axis=0)).max()
    stated = (
        f", stated {report['errors']['estimate']:.1e}, degree {report['npl']}" if report else ""
    )
    print(f"  {name:18}{min(seconds):8.3f} s, error {error:.1e}{stated}", flush=True)
    return min(seconds), error


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=1000, help="of the grid for exp")
    parser.add_argument("--no-peer", action="store_true", help="leave out expm_multiply")
    options, rng = parser.parse_args(), np.random.default_rng(0)

    print(f"(L + {SHIFT})^-1/2 on 4 vectors, n = {150**2:,}")
    m, v = laplacian(150) + SHIFT * scipy.sparse.eye_array(150**2), rng.normal(size=(150**2, 4))
    answer = exact(lambda x: (x + SHIFT) ** -0.5, 150, v)
    ours, first_error = timed("chess", lambda: matrix_power(m, -0.5, times=v), answer, 5)
    peer, _ = timed("plain recurrence", lambda: plain_recurrence(m, v), answer, 5)
    print(f"  {peer / ours:.1f} times as fast")

    side = options.side
    print(f"exp(-100 L) on 8 vectors, n = {side**2:,}")
    m, v = laplacian(side), rng.normal(size=(side**2, 8))
    answer = exact(lambda x: np.exp(-100 * x), side, v)
    ours, error = timed("chess", lambda: matrix_function(m, "exp", scale=-100, times=v), answer, 2)
    is_missed = max(error, first_error) > TOLERANCE
    if not options.no_peer:
        peer, _ = timed("expm_multiply", lambda: expm_multiply(-100 * m, v), answer, 1)
        print(f"  {peer / ours:.1f} times as fast; the target is {TARGET}")
        is_missed |= peer < TARGET * ours
    return int(is_missed)


if __name__ == "__main__":
    sys.exit(main())
