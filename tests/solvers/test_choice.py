"""The rule of `auto`, the hand-over between methods, and what the user is told meanwhile."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import pytest
import scipy.sparse
from guests import insulator
from problems import exact_density, relative_error
from scipy.spatial.distance import cdist

from chess_cli import MachineError, ToleranceError, choose, density_matrix
from chess_cli.choose import OVERSPENT, Cost, Failure, Method
from chess_cli.density.solve import METHODS
from chess_cli.problem.accuracy import Accuracy
from chess_cli.runtime.options import Options
from chess_cli.runtime.run import Run

TOO_MUCH = 1e18
STUCK = Failure("The levels could not be resolved. Use --method lapack.")


@pytest.fixture(autouse=True)
def notes(caplog):
    caplog.set_level(logging.INFO, "chess_cli")


@dataclass
class Answer:
    excess: float


def made_up(seconds, *outcomes, memory=0, takes=None):
    """A method that gives the `outcomes` in turn, and the last from then on.

    An outcome is a failure, or an error over what is allowed. The method asks its budget before
    each tenth of the seconds that it really `takes`. Its job is a list of the targets tried.
    """
    outcomes = list(outcomes) or [0.5]

    def solve(job, accuracy, budget):
        job.append(accuracy.target)
        for tenths in range(10 * bool(takes), 0, -1):
            if not budget.allows(takes * tenths / 10):
                return OVERSPENT
            budget.spent += takes / 10
        outcome = outcomes.pop(0) if outcomes[1:] else outcomes[0]
        return outcome if isinstance(outcome, Failure) else Answer(outcome)

    return Method(lambda job: None if seconds is None else Cost(seconds, memory), solve)


def chosen(nested, lapack, series=None, takes_fastest=False, **options):
    """The method's name, its answer, and the targets of all attempts."""
    methods = {"nested": nested, "series": series or made_up(None)}
    methods["lapack"], targets = replace(lapack, is_chebyshev=False), []
    with Run("foe", Options(**options), 1e-5) as run:
        name, answer = choose.solve(run, methods, targets, Accuracy(1e-5), None, takes_fastest)
    assert run.attempts == len(targets)
    return name, answer, targets


@pytest.mark.parametrize(
    ("nested", "series", "lapack", "options", "expected"),
    [
        (1, 2, 3, {}, "nested"),
        (2, 1, 3, {}, "series"),
        (None, 9, 30, {}, "series"),
        (None, None, 30, {}, "lapack"),
        (900, 990, None, {}, "nested"),
        (4.9, 9, 0.01, {}, "nested"),
        (5.1, 9, 0.01, {}, "lapack"),
        (110, 900, 100, {}, "nested"),
        (120, 900, 100, {}, "lapack"),
        (2, 9, 1, {"takes_fastest": True}, "lapack"),
        (1, 9, 2, {"takes_fastest": True}, "nested"),
        (900, 9, 1, {"method": "nested"}, "nested"),
        (1, 900, 1, {"method": "series"}, "series"),
        (1, 1, 900, {"method": "lapack"}, "lapack"),
    ],
)
def test_the_rule_of_auto(caplog, nested, series, lapack, options, expected):
    name, _, targets = chosen(made_up(nested), made_up(lapack), made_up(series), **options)
    assert name == expected and len(targets) == 1
    leaves_chebyshev = expected == "lapack" and nested is not None and "method" not in options
    assert ("Taking " in caplog.text) == leaves_chebyshev


def test_a_method_that_does_not_fit_is_passed_over():
    assert chosen(made_up(900), made_up(1, memory=TOO_MUCH))[0] == "nested"
    assert chosen(made_up(1, memory=TOO_MUCH), made_up(900))[0] == "lapack"
    with pytest.raises(MachineError, match="more memory"):
        chosen(made_up(1, memory=TOO_MUCH), made_up(1, memory=TOO_MUCH))


def test_a_dry_run_solves_nothing():
    assert chosen(made_up(60), made_up(6), dry_run=True) == ("lapack", None, [])


@pytest.mark.parametrize(
    ("outcomes", "takes", "expected", "attempts"),
    [
        ([3, 0.5], None, "nested", 2),
        ([STUCK], None, "lapack", 2),
        ([replace(STUCK, is_worth_repeating=True), 0.5], None, "nested", 2),
        ([replace(STUCK, is_worth_repeating=True)], None, "lapack", 6),
        ([3], None, "lapack", 4),
        ([0.5], 4, "nested", 1),
        ([0.5], 19, "nested", 1),
        ([0.5], 100, "lapack", 2),
        ([3, 2, 0.5], 15, "lapack", 3),
    ],
)
def test_the_hand_over(caplog, outcomes, takes, expected, attempts):
    name, answer, targets = chosen(made_up(1, *outcomes, takes=takes), made_up(20))
    assert (name, answer.excess, len(targets)) == (expected, 0.5, attempts)
    assert ("hands over" in caplog.text) == (expected == "lapack")


def test_each_attempt_is_tighter_by_more_than_the_last_missed():
    first, second, third = chosen(made_up(1, 8, 2, 0.5), made_up(20))[2]
    assert first > 8 * second > 16 * third


def test_the_best_answer_is_kept_where_none_passes():
    assert chosen(made_up(1, 2), made_up(20, 7))[:2] == ("nested", Answer(2))
    assert chosen(made_up(1, 7), made_up(20, 2))[:2] == ("lapack", Answer(2))


def test_a_method_that_was_asked_for_does_not_hand_over():
    assert chosen(made_up(1, takes=100), made_up(2), method="nested")[0] == "nested"
    with pytest.raises(ToleranceError, match="could not be resolved"):
        chosen(made_up(1, STUCK), made_up(2), method="nested")


@pytest.mark.parametrize(("forecast", "takes", "times"), [(1, 100, 1), (80, 100, 0), (0.1, 4, 0)])
def test_a_long_job_is_forecast_again_if_the_first_was_far_off(caplog, forecast, takes, times):
    chosen(made_up(forecast, takes=takes), made_up(None))
    assert caplog.text.count("longer than was forecast") == times


@pytest.mark.parametrize("method", ["nested", "series"])
def test_a_real_solver_corrects_a_wrong_forecast(caplog, monkeypatch, method):
    monkeypatch.setattr(choose, "SHORT_SECONDS", 0)
    monkeypatch.setitem(METHODS, method, replace(METHODS[method], cost=lambda job: Cost(1e-9, 0)))
    h, s = insulator(300)
    result = density_matrix(h, s, 300, method=method)
    assert "longer than was forecast" in caplog.text
    assert relative_error(result.matrix, exact_density(h, s, 300).kernel) < 1e-5


def test_the_check_of_a_metal_shows_its_progress():
    h, shown = scipy.sparse.diags_array([-0.2, -0.2], offsets=[-1, 1], shape=(1500, 1500)), []
    how = {"smearing": "fermi", "width": 0.01, "method": "nested"}
    density_matrix(h, None, 1400, progress=lambda *told: shown.append(told), **how)
    done = [fraction for label, fraction in shown if label == "Measuring the error"]
    first_check = done[: done.index(1)]
    assert len(set(first_check)) > 10 and first_check == sorted(first_check)


def test_negligible_tails_do_not_change_the_engine():
    sites = np.indices((12, 12, 12)).reshape(3, -1).T
    points = np.concatenate([sites, sites + 0.3], axis=1).reshape(-1, 3)
    points += np.random.default_rng(5).normal(0, 0.04, points.shape)
    gaussians, n, reports = np.exp(-4 * cdist(points, points, "sqeuclidean")), len(points), []
    for least in (1e-12, 1e-45):
        kept = scipy.sparse.csc_array(gaussians * (gaussians > least))
        h = scipy.sparse.diags_array(np.resize([-0.3, 0.5], n)) - 0.3 * kept
        s = 0.7 * scipy.sparse.eye_array(n) + 0.3 * kept
        reports.append(density_matrix(h, s, n, dry_run=True).report)
    assert [(each["method"], each["engine"]) for each in reports] == [("nested", "block")] * 2


def test_a_small_metal_on_a_mesh_is_diagonalised():
    random = np.random.default_rng(8)
    cells = {(0, 0, 0): np.diag(random.normal(0, 0.1, 9))}
    for cell in np.eye(3, dtype=int):
        cells[tuple(cell)] = random.normal(0, 0.01, (9, 9))
        cells[tuple(-cell)] = cells[tuple(cell)].T
    report = density_matrix(cells, None, 11, kmesh=(3, 3, 3), temperature=300).report
    assert (report["method"], report["attempts"]) == ("lapack", 1)

    # A block of 3 x 3 x 3 cells, closed on itself, has the same states as the mesh.
    def shift(cell):
        x, y, z = (np.roll(np.eye(3), step, axis=1) for step in cell)
        return np.kron(np.kron(x, y), z)

    block = sum(np.kron(shift(cell), matrix) for cell, matrix in cells.items())
    exact = exact_density(block, None, 27 * 11, smearing="fermi", width=report["width"])
    assert report["band_energy"] == pytest.approx(exact.band_energy / 27, rel=1e-9)
