"""f(scale M) V for each spin of a Hermitian matrix M, by one of the methods below."""

from functools import partial
from typing import Any

import numpy as np

from ... import choose, forecast
from ...check import verify
from ...choose import Method
from ...errors import InputError
from ...problem.accuracy import Accuracy
from ...problem.inputs import Inputs
from ...problem.space import open_space
from ...results import MatrixResult
from ...runtime.run import Run
from ..job import Spin
from ..operand import Operand
from ..scalar import ScalarFunction
from . import diagonalise, series
from .columns import Columns, checked_vectors
from .job import Job, Solution, relative
from .product import Product

METHODS: dict[str, Method[Job, Solution]] = {
    "series": Method(series.cost, series.solve),
    "lapack": Method(diagonalise.cost, diagonalise.solve, is_chebyshev=False),
}
_REMEDY = "Use more nodes, a looser --tolerance, or fewer vectors at a time."


def solve(
    run: Run,
    held: list[Inputs],
    function: ScalarFunction,
    scale: float,
    facts: dict[str, Any],
    vectors: Any,
) -> MatrixResult:
    """Collective. `held` has the inputs, and is emptied so that they need not outlast their use."""
    job = _open(run, held.pop(), function, scale, vectors)
    stages, accuracy = job.space.stages, Accuracy(run.tolerance)
    name, solution = choose.solve(run, METHODS, job, accuracy, stages, remedy=_REMEDY)
    facts = {**facts, "method": name, "vectors": job.columns.count}
    if solution is None:
        return MatrixResult(run.report(stages.describe(), facts))
    return _result(job, solution, facts)


def _open(run: Run, inputs: Inputs, function: ScalarFunction, scale: float, vectors: Any) -> Job:
    if inputs.pattern is not None:
        raise InputError(
            "--times forms no matrix for --pattern or --buffer-pattern to apply to. Leave them out."
        )
    if run.options.checkpoint is not None:
        raise InputError("--times forms no matrix for --checkpoint to keep. Leave it out.")
    choose.require_method(run, METHODS)
    vectors = checked_vectors(vectors, inputs.n, run.comm)
    forecast.refuse_too_large_for_lapack(run, inputs)
    space = open_space(run, inputs, forecast.has_sparse_rows(run, inputs), None, reorders=False)
    columns = Columns(space, vectors)
    spins = [
        Spin(partial(Operand.of, space, share, function, scale, "", rounds=False))
        for share in inputs.channels
    ]
    return Job(space, columns, [Product(spin, columns) for spin in spins])


def _result(job: Job, solution: Solution, facts: dict[str, Any]) -> MatrixResult:
    """Raises ToleranceError, which carries the result, if that is not accurate."""
    run, columns, spins = job.space.run, job.columns, solution.spins
    by_vector = np.max([each.errors for each in spins], axis=0)
    estimate, pairs = by_vector.max(), list(zip(job.products, spins, strict=True))
    errors = {"estimate": estimate, "polynomial": max(each.polynomial_error for each in spins)}
    if run.options.verify:
        errors |= verify.not_measured("lapack") | verify.not_measured("round_trip")
        if verify.can_diagonalise(job.space):
            with run.timed("verify", "Verifying"):
                errors["lapack"] = max(_from_lapack(product, each.block) for product, each in pairs)
    ends = [product.operand.users_bounds(each.support.bounds) for product, each in pairs]
    with run.timed("assembly"):
        arrays = [columns.deliver(each.block) for each in spins]
    found = {
        "converged": estimate <= run.tolerance,
        "npl": max(each.degree for each in spins),
        "bounds": [np.min(ends), np.max(ends)],
        "errors": errors,
        "nnz": job.space.n * columns.count,
        "precision": "float64",
    }
    result = MatrixResult(
        run.report(job.space.stages.describe(), facts, found),
        vectors=arrays[0] if len(arrays) == 1 else tuple(arrays),
        rows=columns.rows if run.options.distributed else np.arange(job.space.n),
    )
    if estimate > run.tolerance:
        error = f"{estimate:.1e}" if estimate < 1 else "as large as the result"
        what = f"the error of vector {by_vector.argmax() + 1} is {error}"
        cause = (
            "Rounding sets the limit where the function is steep on the spectrum, or leaves "
            "almost nothing of a vector."
        )
        raise choose.missed_tolerance(run, estimate, what, cause, result)
    return result


def _from_lapack(product: Product, block: np.ndarray) -> float:
    exact, largest = diagonalise.diagonalised(product).block, product.columns.largest
    return float(relative(largest(block - exact), largest(exact)).max())
