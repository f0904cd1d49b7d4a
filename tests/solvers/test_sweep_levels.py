"""The quick part of scripts/sweep_levels.py: stray levels, clusters at mu, dopants and meshes."""

import pytest
import sweep_levels
from trials import Trial


@pytest.mark.parametrize("seed", range(18))
def test_the_stated_error_is_true_with_levels_near_mu(seed):
    trial = sweep_levels.run_trial(seed, smallest=40, largest=200)
    assert trial.faults == [], trial
    assert trial.converged, trial


@pytest.mark.parametrize("seed", [0, 103], ids=["mu just above a band", "a degenerate level at mu"])
def test_hard_seeds_pass_at_the_first_attempt(seed):
    """The first needs a narrower window after a miss, and the second its levels refined."""
    trial = sweep_levels.run_trial(seed, smallest=1200, largest=4000)
    assert trial.converged and trial.faults == [] and trial.attempts == 1, trial


@pytest.mark.parametrize("error", [0.0, None], ids=["solved", "refused"])
@pytest.mark.parametrize(("seconds", "faults"), [(9.9, []), (10.1, ["far slower than LAPACK"])])
def test_a_sweep_finds_fault_with_a_slow_run(error, seconds, faults):
    trial = Trial(0, "", 1e-5, False, error=error, seconds=seconds, lapack_seconds=2.0)
    assert trial.faults == faults
