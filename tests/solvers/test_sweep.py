"""The quick part of scripts/sweep.py."""

import pytest
import sweep


@pytest.mark.parametrize("seed", range(1000, 1040))
def test_the_stated_error_is_true(seed):
    trial = sweep.run_trial(seed, largest=200)
    assert trial.faults == [], trial
    assert trial.converged or trial.tolerance < 1e-7, trial
