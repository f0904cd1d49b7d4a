"""The check has to be able to fail: errors planted in an exact kernel are each caught and sized."""

import functools

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from guests import insulator, with_guests
from problems import chemical_potential, cluster, dense, occupation

from chess_cli.chebyshev.series import Interval
from chess_cli.check.kernel import evened_out, measure_kernels
from chess_cli.engine.interface import DOUBLE
from chess_cli.linalg.warm_start import WarmStart, open_pencil
from chess_cli.problem.filling import Request
from chess_cli.problem.inputs import accept
from chess_cli.problem.kernel import Claim, Kernel
from chess_cli.problem.occupation import FermiLevel
from chess_cli.runtime.options import Options
from chess_cli.runtime.run import Run

TOLERANCE = 1e-5
SIZES = pytest.mark.parametrize(("n", "condition"), [(200, 4), (1100, 300)])


@functools.cache
def system(n, condition):
    h, s, states = cluster(n, 3, dimensions=1, condition=condition)
    return h, s, states, *scipy.linalg.eigh(dense(h), dense(s))


def errors_of(
    kernel, problem, engine, *, mu=None, given_mu=False, width=None, evened=False, inside=None
):
    """The check's verdict on a kernel with one electron a state.

    `inside` has the numbers of the levels that are claimed to lie in the window, which reaches to
    the next level on each side. Without it, a smeared kernel has no window.
    """
    h, s, states, energies, c = problem
    mu = energies[states - 1 : states + 1].mean() if mu is None else mu
    counted = (None, mu) if given_mu else (states, None)
    request = Request(*counted, None, 1, "fermi", width, None, False)
    with Run("foe", Options(), TOLERANCE) as run:
        pencil, basis = open_pencil(run, accept(run, h, s), engine == "block", None, WarmStart())
        basis.factor(pencil.space, 1e-7, DOUBLE)

        def as_rows(matrix):
            rows = pencil.space.rows(scipy.sparse.csc_array(matrix))
            rows.rescale(1, None if pencil.scale is None else 1 / pencil.scale)
            return rows

        def between(first, last):
            return Interval(*map(pencil.from_user, energies[[first, last]]))

        groups, ends, gap = request.groups_in(pencil), between(0, -1), between(states - 1, states)
        filling = groups[0][1]
        level = FermiLevel(pencil.from_user(mu), *gap, filling.smearing, filling.width)
        claim = Claim(level, ends, None if width else gap)
        if inside is not None:
            # The check needs only the span of the levels, in the engine's order of the functions.
            mixtures = np.random.default_rng(0).standard_normal((len(c), len(inside)))
            span = as_rows(projector(c[:, inside])) @ mixtures
            claim = Claim(level, ends, between(min(inside) - 1, max(inside) + 1), [span])
        elif width and not given_mu:
            filled = occupation("fermi", (energies - mu) / width)
            claim = Claim(level, ends, slope=filled @ (1 - filled) / filling.width)
        kernels = [Kernel.of(pencil, 0, as_rows(kernel))]
        errors = measure_kernels(pencil, basis, groups, kernels, [claim])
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


class Strays:
    """An insulator with four localised levels in its gap, which hold two electrons.

    The second and the third are 1e-6 apart at zero temperature, and a width apart with a smearing.
    """

    def __init__(self, engine, n, width):
        self.engine = engine
        host, self.width, self.first = insulator(n), width, n // 2
        guests, split = np.array([-0.03, 0, 0, 0.03]), width or 1e-6
        self.inside = list(range(self.first, self.first + 4))
        wanted = guests + [0, -split / 2, split / 2, 0]
        for _ in range(3):  # The host shifts each guest's level a little.
            h, s = with_guests(host, guests)
            energies, self.c = scipy.linalg.eigh(dense(h), dense(s))
            guests[np.abs(self.c[n:, self.inside]).argmax(axis=0)] += wanted - energies[self.inside]
        states = self.first + 2
        self.problem = h, s, states, energies, self.c
        self.mu, self.f = energies[states - 1 : states + 1].mean(), np.arange(n + 4) < states
        if width:
            self.mu = chemical_potential(energies, states, "fermi", width)
            self.f = occupation("fermi", (energies - self.mu) / width)
        self.exact = (self.c * self.f) @ self.c.T

    def errors_of(self, kernel, **claimed):
        claimed = {"mu": self.mu, "width": self.width, "inside": self.inside, **claimed}
        return errors_of(kernel, self.problem, self.engine, **claimed)

    def plus(self, change):
        """The exact kernel and so much of `change` that it misses the tolerance twofold."""
        size = 2 * TOLERANCE * np.abs(self.exact).max()
        return self.exact + size * change / np.abs(change).max()

    def rotated(self, first, second):
        """To first order in the angle, which is all that is above rounding here."""
        mixed = np.outer(self.c[:, first], self.c[:, second])
        return self.plus(mixed + mixed.T)

    def assert_caught(self, planted, **claimed):
        assert_caught_and_sized(self.errors_of(planted, **claimed), planted, self.exact)


@pytest.fixture(
    scope="module",
    params=[(*size, width) for size in [("dense", 200), ("block", 1100)] for width in (None, 1e-3)],
    ids=str,
)
def strays(request):
    return Strays(*request.param)


@pytest.mark.parametrize("given_mu", [False, True])
def test_an_exact_kernel_with_levels_in_the_window_passes(strays, given_mu):
    assert strays.errors_of(strays.exact, given_mu=given_mu).over(TOLERANCE) < 0.1


@pytest.mark.parametrize("given_mu", [False, True])
def test_a_wrong_occupation_of_one_level(strays, given_mu):
    planted = strays.plus(projector(strays.c[:, [strays.first + 2]]))
    strays.assert_caught(planted, given_mu=given_mu)


def test_a_little_charge_on_the_wrong_one_of_two_levels(strays):
    """The count stays right."""
    lower, upper = (projector(strays.c[:, [strays.first + k]]) for k in (1, 2))
    strays.assert_caught(strays.plus(upper - lower))


def test_a_rotation_between_two_close_levels(strays):
    strays.assert_caught(strays.rotated(strays.first + 1, strays.first + 2))


@pytest.mark.parametrize(("level", "band"), [(1, 4), (2, -1), (1, 60)])
def test_a_rotation_between_a_level_and_a_band(strays, level, band):
    strays.assert_caught(strays.rotated(strays.first + level, strays.first + band))


def test_a_level_that_is_left_out_of_the_claim(strays):
    """The solver has not seen the last level that holds electrons, and fills the others instead."""
    _, _, states, energies, c = strays.problem
    seen = np.delete(np.arange(len(c)), states - 1)
    mu, f = energies[states : states + 2].mean(), np.arange(len(seen)) < states
    if strays.width:
        mu = chemical_potential(energies[seen], states, "fermi", strays.width)
        f = occupation("fermi", (energies[seen] - mu) / strays.width)
    inside = [each for each in strays.inside if each != states - 1]
    strays.assert_caught((c[:, seen] * f) @ c[:, seen].T, mu=mu, inside=inside)


def test_one_lost_element_between_two_localised_levels(strays):
    """Two guests far apart are coupled so weakly that screening might drop their element."""
    h, s, states, _, c = strays.problem
    n, h = len(c), h.tolil()
    donor, acceptor = n - 4, n - 1
    h[donor, acceptor] = h[acceptor, donor] = 2 * TOLERANCE * 0.06 * np.abs(strays.exact).max()
    energies, c = scipy.linalg.eigh(dense(h), dense(s))
    f = occupation("fermi", (energies - strays.mu) / strays.width) if strays.width else strays.f
    exact = (c * f) @ c.T
    planted = exact.copy()
    planted[donor, acceptor] = planted[acceptor, donor] = 0
    claimed = {"mu": strays.mu, "width": strays.width, "inside": strays.inside}
    errors = errors_of(planted, (h.tocsc(), s, states, energies, c), strays.engine, **claimed)
    assert_caught_and_sized(errors, planted, exact)
