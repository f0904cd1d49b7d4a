"""The check has to be able to fail: errors planted in an exact kernel are each caught and sized."""

import functools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from chess_cli.control.kernel_check import Kernel, evened_out, measure_kernels
from chess_cli.control.kernel_error import Occupation
from problems import chemical_potential, cluster, dense, occupation

from chess_cli.chebyshev.series import Interval
from chess_cli.control.memory import Memory, open_pencil
from chess_cli.engine.interface import DOUBLE
from chess_cli.problem.filling import Request
from chess_cli.problem.inputs import accept
from chess_cli.runtime.options import Options
from chess_cli.runtime.run import Run

TOLERANCE = 1e-5
SIZES = pytest.mark.parametrize(("n", "condition"), [(200, 4), (1100, 300)])


@functools.cache
def system(n, condition):
    h, s, states = cluster(n, 3, dimensions=1, condition=condition)
    return h, s, states, *scipy.linalg.eigh(dense(h), dense(s))


def errors_of(kernel, problem, engine, *, mu=None, given_mu=False, width=None, evened=False):
    """The check's verdict on a kernel with one electron a state."""
    h, s, states, energies, _ = problem
    mu = energies[states - 1 : states + 1].mean() if mu is None else mu
    counted = (None, mu) if given_mu else (states, None)
    request = Request(*counted, None, 1, "fermi", width, None, False)
    with Run("foe", Options(), TOLERANCE) as run:
        pencil, basis = open_pencil(run, accept(run, h, s), engine, None, Memory())
        basis.factor(pencil.space, 1e-7, DOUBLE)
        groups, rows = request.groups(pencil), pencil.space.rows(scipy.sparse.csc_array(kernel))
        rows.rescale(1, None if pencil.scale is None else 1 / pencil.scale)
        ends, gap = (
            Interval(*map(pencil.from_user, energies[each]))
            for each in ([0, -1], [states - 1, states])
        )
        filling = groups[0][1]
        shape = filling.smearing, filling.width or gap.width / 40, None if width else gap
        f = Occupation(ends, pencil.from_user(mu), *shape, is_step=not width)
        slope = None
        if width and not given_mu:
            filled = occupation("fermi", (energies - mu) / width)
            slope = filled @ (1 - filled) / filling.width
        kernels = [Kernel.of(pencil, 0, f, rows)]
        errors = measure_kernels(pencil, basis, groups, kernels, [slope])
        return evened_out(kernels, errors, TOLERANCE) if evened else errors


def assert_caught_and_sized(errors, planted, exact):
    true = np.abs(planted - exact).max() / np.abs(exact).max()
    assert true > TOLERANCE
    assert errors.over(TOLERANCE) > 1
    assert errors.estimate > min(true, 1) / 3


def projector(vectors):
    return vectors @ vectors.T


@SIZES
def test_an_exact_kernel_passes(engine, n, condition):
    _, _, states, _, c = problem = system(n, condition)
    assert errors_of(projector(c[:, :states]), problem, engine).over(TOLERANCE) < 0.1


@SIZES
@pytest.mark.parametrize("place", [(17, 17), (5, 150)])
def test_one_wrong_element(engine, n, condition, place):
    _, _, states, _, c = problem = system(n, condition)
    exact = projector(c[:, :states])
    planted = exact.copy()
    planted[place] = planted[place[::-1]] = exact[place] + 2 * TOLERANCE * np.abs(exact).max()
    assert_caught_and_sized(errors_of(planted, problem, engine), planted, exact)


@SIZES
@pytest.mark.parametrize("given_mu", [False, True])
def test_one_swapped_state(engine, n, condition, given_mu):
    _, _, states, _, c = problem = system(n, condition)
    planted = projector(c[:, [*range(states - 1), states]])
    errors = errors_of(planted, problem, engine, given_mu=given_mu)
    assert_caught_and_sized(errors, planted, projector(c[:, :states]))


@SIZES
def test_the_projector_of_another_gap_than_that_of_mu(engine, n, condition):
    _, _, states, _, c = problem = system(n, condition)
    planted = projector(c[:, : states - 1])
    errors = errors_of(planted, problem, engine, given_mu=True)
    assert_caught_and_sized(errors, planted, projector(c[:, :states]))


@SIZES
def test_a_small_rotation_across_the_gap(engine, n, condition):
    """It keeps the count and the idempotency, and changes the energy only to second order."""
    _, _, states, _, c = problem = system(n, condition)
    exact, turned = projector(c[:, :states]), c[:, :states].copy()
    mixed = np.outer(c[:, states - 1], c[:, states])
    angle = 2 * TOLERANCE * np.abs(exact).max() / np.abs(mixed + mixed.T).max()
    turned[:, -1] = np.cos(angle) * c[:, states - 1] + np.sin(angle) * c[:, states]
    planted = projector(turned)
    assert_caught_and_sized(errors_of(planted, problem, engine), planted, exact)


@SIZES
@pytest.mark.parametrize("given_mu", [False, True])
def test_a_wrong_mu(engine, n, condition, given_mu):
    h, s, states, energies, c = system(n, condition)
    states, width = states // 2, np.ptp(energies) / 200
    mu = chemical_potential(energies, states, "fermi", width)
    wrong = mu + 1e-3 * width
    exact, planted = ((c * occupation("fermi", (energies - m) / width)) @ c.T for m in (mu, wrong))
    # Where the solver found mu itself, it believes the wrong one.
    believed = {"mu": mu if given_mu else wrong, "given_mu": given_mu, "width": width}
    errors = errors_of(planted, (h, s, states, energies, c), engine, **believed)
    assert_caught_and_sized(errors, planted, exact)


@pytest.mark.parametrize(("miss", "passes"), [(1.4, True), (-1.4, True), (3, False)])
def test_the_count_shares_a_narrow_miss_of_the_energy(engine, miss, passes):
    h, s, states, energies, c = system(200, 4)
    zero = energies[:states].mean() + energies[:states].std()  # The elements then hardly change.
    problem = h - zero * s, s, states, energies - zero, c
    energies, c = energies[:states] - zero, c[:, :states]
    tilt = energies - energies.mean()
    tilt *= miss * TOLERANCE / 10 * energies.sum() / (tilt @ energies)
    (kernel,), errors = errors_of((c * (1 + tilt)) @ c.T, problem, engine, evened=True)
    true = max(abs(kernel.count / states - 1), abs(kernel.energy / energies.sum() - 1))
    assert (errors.over(TOLERANCE) <= 1) == (true <= TOLERANCE / 10) == passes
