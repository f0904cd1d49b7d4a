"""Counts and levels by sparse factorisation, with each library, against dense SciPy."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from chess_cli.engine.direct import IndefiniteOverlap, library
from chess_cli.engine.direct.pencil import SparsePencil
from chess_cli.levels.locking import Locked, Target
from chess_cli.levels.slicing import Slicer
from chess_cli.linalg.shift_invert import enclosures


@pytest.fixture(params=["pardiso", "superlu"], autouse=True)
def each_library(request, monkeypatch):
    monkeypatch.setenv("CHESS_DIRECT", request.param.replace("pardiso", ""))
    if request.param == "pardiso" and not library.is_fast():
        pytest.skip("The extra `direct` is not installed.")


def sheet(side, seed=0, phase=0.0, disorder=1.0, overlap=0.2):
    """A square lattice on a torus. Its hopping has a phase, and its basis is badly scaled."""
    rng, one = np.random.default_rng(seed), scipy.sparse.eye_array(side)
    ring = scipy.sparse.eye_array(side, k=1) + scipy.sparse.eye_array(side, k=1 - side)
    bonds = scipy.sparse.kron(ring, one) * (np.exp(1j * phase) if phase else 1)
    bonds = bonds + scipy.sparse.kron(one, ring)
    bonds = bonds + bonds.conj().T
    h = scipy.sparse.diags_array(disorder * rng.normal(size=side**2)) - bonds
    s = scipy.sparse.eye_array(side**2) + overlap * bonds
    scale = scipy.sparse.diags_array(10 ** rng.uniform(-1, 1, side**2))
    return (scale @ h @ scale).tocsr(), (scale @ s @ scale).tocsc()


def exact(h, s):
    return scipy.linalg.eigvalsh(h.toarray(), None if s is None else s.toarray())


def slicer_of(h, s, last=None):
    return Slicer(SparsePencil(h, s, 1, last and last.pencil), lambda label: None, last)


def levels_of(slicer, first, last, tolerance, residuals=False):
    indices = range(first, last + 1)
    values, errors, _ = np.transpose(slicer.find(indices, Target(tolerance, residuals)))
    vectors = slicer.vectors(indices)
    return SimpleNamespace(indices=np.array(indices), values=values, errors=errors, vectors=vectors)


def check(levels, h, s, tolerance):
    truth = exact(h, s)
    rounding = 1e-13 * np.abs(truth).max()
    assert np.all(np.abs(levels.values - truth[levels.indices - 1]) <= levels.errors + rounding)
    assert levels.errors.max() <= tolerance


@pytest.mark.parametrize("phase", [0, 0.4])
def test_inertia_counts_the_levels_below_an_energy(phase):
    h, s = sheet(17, phase=phase, disorder=0.1)
    truth, slicer = exact(h, s), slicer_of(h, s)
    for energy in [-100, 100, 0.0, *np.linspace(truth[0], truth[-1], 12)[1:-1]]:
        assert slicer.count(energy) == (truth < energy).sum()


def test_a_count_that_float32_cannot_tell_is_made_again():
    h, s = sheet(17)
    level = exact(h, s)[140]
    assert [slicer_of(h, s).count(level + side) for side in (-1e-10, 1e-10)] == [140, 141]


@pytest.mark.parametrize("phase", [0, 0.4])
@pytest.mark.parametrize("first, last", [(1, 3), (300, 340), (676, 676), (100, 200)])
def test_levels_are_numbered_and_within_their_bounds(phase, first, last):
    h, s = sheet(26, first, phase)
    levels = levels_of(slicer_of(h, s), first, last, 1e-7)
    assert levels.indices.tolist() == list(range(first, last + 1))
    check(levels, h, s, 1e-7)


def test_residuals_converge_when_asked_for():
    h, s = sheet(26, phase=0.2, disorder=0)
    levels = levels_of(slicer_of(h, s), 200, 230, 1e-9, residuals=True)
    x = levels.vectors
    assert np.linalg.norm(h @ x - s @ x * levels.values, axis=0).max() < 1e-9
    assert np.abs(x.conj().T @ s @ x - np.eye(31)).max() < 1e-8


@pytest.mark.parametrize("first, last", [(440, 460), (410, 425), (470, 490)])
def test_a_level_with_more_copies_than_a_block_has_vectors(first, last):
    h, s = sheet(30, disorder=0, overlap=0)  # 58 levels at zero, from number 422 on.
    check(levels_of(slicer_of(h, s), first, last, 1e-8), h, s, 1e-8)


@pytest.mark.parametrize("n", [1, 2, 7, 33, 2000])
@pytest.mark.parametrize("value", [0.0, 3.0])
def test_a_multiple_of_the_identity(n, value):
    h = value * scipy.sparse.eye_array(n, format="csr")
    levels = levels_of(slicer_of(h, None), n // 2 + 1, min(n // 2 + 3, n), 1e-8)
    assert np.abs(levels.values - value).max() <= levels.errors.max() <= 1e-8


def test_an_interval_whose_end_is_a_level():
    h = scipy.sparse.diags_array(np.arange(100.0)).tocsr()
    assert list(slicer_of(h, None).between(10, 12.5)) == [11, 12, 13]
    assert list(slicer_of(h, None).between(10.2, 10.5)) == []


@pytest.mark.parametrize("outlier", [1e4, 1e8])
def test_an_outlier_costs_few_factorisations(outlier):
    h, _ = sheet(26)
    h = (h + scipy.sparse.coo_array(([outlier], ([5], [5])), h.shape)).tocsr()
    slicer, truth = slicer_of(h, None), exact(h, None)
    check(levels_of(slicer, 350, 354, 1e-5), h, None, 1e-5)
    assert slicer.factorisations < 12
    assert all(count == (truth < energy).sum() for energy, count in slicer.counts.items())


def test_one_solver_follows_a_path_of_k_points():
    slicer, analyses = None, []
    for phase in (0, 0.01, 0.02, 0.5, 0):
        h, s = sheet(22, phase=phase)
        slicer = slicer_of(h, s, slicer)
        check(levels_of(slicer, 230, 250, 1e-7), h, s, 1e-7)
        analyses.append(slicer.pencil.analysis(single=True))
    assert analyses[1] is analyses[3]


@pytest.mark.parametrize("phase", [0, 0.4])
def test_the_factor_of_the_overlap(phase):
    h, s = sheet(12, phase=phase)
    slicer, one = slicer_of(h, s), np.eye(144)
    factor = slicer.cholesky.factor(single=False)
    assert np.allclose(factor.lower_solve(s @ factor.upper_solve(one)), one, atol=1e-12)
    assert np.allclose(s @ factor.solve(one), one, atol=1e-10)
    assert np.allclose(slicer.estimate.ends, exact(h, s)[[0, -1]])


@pytest.mark.parametrize("phase", [0, 0.4])
def test_an_indefinite_overlap_has_its_directions_counted(phase):
    h, s = sheet(12, phase=phase, overlap=0.28)
    negative = (np.linalg.eigvalsh(s.toarray()) < 0).sum()
    with pytest.raises(IndefiniteOverlap, match=f"{negative} of its 144") as caught:
        levels_of(slicer_of(h, s), 1, 2, 1e-8)
    assert caught.value.directions == negative > 1


def test_a_singular_overlap_is_refused():
    h, s = sheet(12, overlap=0.25)
    with pytest.raises(IndefiniteOverlap, match="1 of its 144"):
        levels_of(slicer_of(h, s), 1, 2, 1e-8)


def test_the_predicted_size_of_a_full_factor():
    full = scipy.sparse.csr_array(np.ones((200, 200)))
    size = SparsePencil(full, None, 1).analysis(single=True).size()
    assert 0.9 < size.entries / (200**2 / 2) < 2.1


@pytest.mark.parametrize("seed", range(3))
def test_enclosures_hold_for_rough_vectors(seed):
    rng, levels = np.random.default_rng(seed), np.arange(30.0)
    x = np.linalg.qr(np.eye(30)[:, 10:15] + 0.02 * rng.normal(size=(30, 5)))[0]
    values, turn = np.linalg.eigh(x.T * levels @ x)
    residuals = (levels[:, None] - values) * (x @ turn)
    lower, upper = enclosures(values, residuals.T @ residuals, 9.1, 14.9)
    assert np.all((lower <= levels[10:15]) & (levels[10:15] <= upper) & (upper - lower < 3))


@pytest.mark.parametrize("coupled", [0, 700])
def test_functions_that_couple_to_nothing_take_no_room(coupled):
    parts = [np.ones((coupled, coupled)), scipy.sparse.eye_array(3000)]
    size = SparsePencil(scipy.sparse.block_diag(parts), None, 1).analysis(single=True).size()
    assert size.entries < coupled**2 + 20_000


def test_a_chance_failure_in_float32_moves_the_shift_and_keeps_the_precision(monkeypatch):
    shifted, calls = SparsePencil.shifted, []

    def fails_once(pencil, shift, single):
        calls.append((shift, single))
        return None if len(calls) == 2 else shifted(pencil, shift, single)

    monkeypatch.setattr(SparsePencil, "shifted", fails_once)
    h, s = sheet(26)
    check(levels_of(slicer_of(h, s), 300, 340, 1e-6), h, s, 1e-6)
    assert calls[2][1] and 0 < calls[2][0] - calls[1][0] < 1e-3


def test_a_level_whose_correction_stalls_is_found_again(monkeypatch):
    corrected, spoilt = Locked._corrected, []

    def stalls_once(locked, *arguments):
        pairs, lengths = corrected(locked, *arguments)
        if not spoilt and len(lengths) > 4:
            spoilt.append(pairs.values[2])
            pairs.vectors[:, 2], lengths[2] = np.nan, 1.0
        return pairs, lengths

    monkeypatch.setattr(Locked, "_corrected", stalls_once)
    h, s = sheet(26)
    check(levels_of(slicer_of(h, s), 300, 340, 1e-6), h, s, 1e-6)
    assert spoilt
