"""The quick parts of scripts/sweep.py and scripts/sweep_large.py."""

import pytest
import sweep
import sweep_large


@pytest.mark.parametrize("seed", range(1000, 1040))
def test_the_stated_error_is_true(seed):
    trial = sweep.run_trial(seed, largest=200)
    assert trial.faults == [], trial
    assert trial.converged or trial.tolerance < 1e-7, trial


@pytest.mark.parametrize(
    "seed",
    [85, 168, 108, 3],
    ids=["wide cold smearing", "wide Fermi smearing", "a doubtful energy", "a level at the edge"],
)
def test_hard_seeds(seed):
    trial = sweep.run_trial(seed, largest=500)
    assert trial.converged and trial.faults == [], trial


@pytest.mark.parametrize("seed", range(6))
def test_the_stated_error_is_true_where_the_algorithms_change(seed):
    trial = sweep_large.run_trial(seed, largest=1300)
    assert trial.faults == [], trial
    assert trial.converged, trial
