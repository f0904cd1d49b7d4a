"""Series, smearings, spectra and folds, against closed forms and identities."""

import numpy as np
import pytest
import scipy.special

from chess_cli.chebyshev.folds import Fold, Preconditioner, Quintic
from chess_cli.chebyshev.series import DegreeTooHigh, Interval, fit, gapped_step
from chess_cli.chebyshev.smearing import ERF, SMEARINGS
from chess_cli.chebyshev.spectrum import Spectrum, escaping_sides

UNIT = Interval(-1, 1)


def moments_of(energies, degree):
    return np.polynomial.chebyshev.chebvander(energies, degree).sum(axis=0)


def test_the_coefficients_of_exp_are_bessel_functions():
    series = fit(np.exp, UNIT, 1e-12)
    exact = 2 * scipy.special.iv(np.arange(series.degree + 1), 1)
    exact[0] /= 2
    assert series.coefficients == pytest.approx(exact, abs=1e-15)


@pytest.mark.parametrize("seed", range(10))
def test_a_fit_is_as_accurate_as_it_says_and_no_longer_than_needed(seed):
    random = np.random.default_rng(seed)
    interval, error = Interval(10 ** random.uniform(-3, 0), 2), 10 ** random.uniform(-10, -3)
    series, x = fit(np.log, interval, error), np.linspace(*interval, 20_001)
    assert np.abs(series(x) - np.log(x)).max() <= 1.05 * series.error <= 1.05 * error
    assert series.error > error / 30


def test_a_function_that_is_too_steep_is_refused_with_its_degree():
    with pytest.raises(DegreeTooHigh) as caught:
        fit(np.reciprocal, Interval(1e-10, 1), 1e2)
    assert 3e5 < caught.value.degree < 3e6


@pytest.mark.parametrize("seed", range(10))
def test_a_gapped_step_is_a_step_outside_its_gap(seed):
    random = np.random.default_rng(seed)
    width, error = 10 ** random.uniform(-2, -0.5), 10 ** random.uniform(-11, -2)
    gap = Interval(0, width).moved(random.uniform(-0.95, 0.6))
    series = gapped_step(UNIT, gap, error)
    assert np.abs(series(np.linspace(-1, gap.low, 5000)) - 1).max() <= 1.05 * error
    assert np.abs(series(np.linspace(gap.high, 1, 5000))).max() <= 1.05 * error


@pytest.mark.parametrize("smearing", SMEARINGS.values(), ids=list(SMEARINGS))
def test_the_entropy_belongs_to_the_occupation(smearing):
    x, step = np.linspace(-6, 6, 241), 1e-5
    ds, df = (
        (f(x + step) - f(x - step)) / (2 * step) for f in (smearing.entropy, smearing.occupation)
    )
    assert ds == pytest.approx(x * df, abs=1e-8)
    ends = np.array([-smearing.reach, smearing.reach])
    assert smearing.occupation(ends) == pytest.approx([1, 0], abs=1e-15)
    assert smearing.entropy(ends) == pytest.approx([0, 0], abs=1e-15)
    assert fit(smearing.about(0, 0.02), UNIT, 1e-8).degree <= smearing.degree(UNIT, 0.02, 1e-8)


def test_moments_give_counts_and_mu():
    energies = np.random.default_rng(0).uniform(-0.9, 0.9, 50)
    spectrum = Spectrum.from_moments(moments_of(energies, 300), UNIT)
    mu = spectrum.chemical_potential(ERF, 0.04, 20.3, 1e-10)
    assert (scipy.special.erfc((energies - mu) / 0.04) / 2).sum() == pytest.approx(20.3, abs=1e-8)


@pytest.mark.parametrize(
    ("strays", "sides"),
    [
        ([], (False, False)),
        ([1.03], (False, True)),
        ([-1.03], (True, False)),
        ([-1.03, 1.03], (True, True)),
    ],
)
def test_the_penalty_tells_each_side_apart(strays, sides):
    energies = np.concatenate((np.linspace(-1, 1, 100), strays))
    assert escaping_sides(moments_of(energies, 60), 0) == sides


@pytest.mark.parametrize("edge", [0, 0.1, 0.6])
def test_a_fold_keeps_states_on_their_side(edge):
    x = np.linspace(0, 1, 1001)
    lowering, raising = Fold.lowering(edge), Fold.raising(1 - edge)
    assert raising(x) == pytest.approx(1 - lowering(1 - x))
    assert (lowering(x[x <= edge]) <= lowering(edge) + 1e-15).all()
    assert [lowering.undo(lowering(v)) for v in x[x > edge]] == pytest.approx(x[x > edge])


def test_a_fold_between_offsets_is_the_same_map():
    x, fold = np.linspace(0, 1, 11), Fold.lowering(0.3)
    assert fold.between(0.6, 0.4)(x - 0.6) + 0.4 == pytest.approx(fold(x), abs=1e-15)


@pytest.mark.parametrize("distance", [1e-4, 2e-3, 0.012])
def test_a_quintic_ends_within_its_error(distance):
    quintic, near = Quintic.within(distance), np.linspace(0, distance, 500)
    x = np.concatenate((near, 1 - near))
    d = x - x * x
    image = x + (2 * x - 1) * (quintic.linear * d + quintic.square * d * d)
    assert np.abs(image - np.round(x)).max() <= 1.02 * quintic.error < distance**3 / 2


def test_a_preconditioner_lowers_the_condition_number():
    preconditioner, x = Preconditioner.of(Interval(1e-6, 1), 10), np.geomspace(1e-6, 1, 5000)
    image = x * preconditioner.series(x) ** 2
    assert preconditioner.image.low <= image.min() and image.max() <= preconditioner.image.high
    assert preconditioner.image.high / preconditioner.image.low < 1e4
