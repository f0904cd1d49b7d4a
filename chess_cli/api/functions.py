"""The public functions: one for each method of `Solver`, and the functions of one matrix."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar, Unpack, cast

from ..arguments import number
from ..problem.inputs import accept
from ..results import DensityResult, MatrixResult
from ..system.files import is_path
from ..system.joining import operand
from .calls import Call, reading
from .keywords import Array, Channels, File, Keywords, Matrices
from .solver import Solver

Rest = ParamSpec("Rest")
Found = TypeVar("Found", covariant=True)


class OneCall(Protocol[Rest, Found]):
    """Takes H, S, and then the other arguments of a method of `Solver`."""

    def __call__(
        self,
        hamiltonian: Matrices,
        overlap: Matrices | None = None,
        *arguments: Rest.args,
        **keywords: Rest.kwargs,
    ) -> Found: ...


def _one_call(method: Callable[Concatenate[Solver, Matrices, Rest], Found]) -> OneCall[Rest, Found]:
    """The function that calls this method of a new `Solver`, and has its name and its help."""

    @functools.wraps(method)
    def function(hamiltonian: Any, overlap: Any = None, *arguments: Any, **keywords: Any) -> Found:
        solver = Solver(overlap)
        result = method(solver, hamiltonian, *arguments, **keywords)
        if isinstance(result, DensityResult):
            result._warm = solver._warm
        return result

    signature = inspect.signature(method)
    _, hamiltonian, *rest = signature.parameters.values()
    overlap = inspect.signature(Solver).parameters["overlap"]
    vars(function)["__signature__"] = signature.replace(parameters=[hamiltonian, overlap, *rest])
    function.__module__, function.__qualname__ = __name__, method.__name__
    return cast(OneCall[Rest, Found], function)


density_matrix = _one_call(Solver.density_matrix)
eigenvalues = _one_call(Solver.eigenvalues)
density_of_states = _one_call(Solver.density_of_states)
fermi_level = _one_call(Solver.fermi_level)
bands = _one_call(Solver.bands)


def matrix_power(
    matrix: Channels | File,
    exponent: float,
    *,
    times: Any = None,
    pattern: Array | None = None,
    buffer_pattern: Array | None = None,
    **keywords: Unpack[Keywords],
) -> MatrixResult:
    """`matrix` to any real power.

    A power that is not whole needs a positive definite matrix; if it is positive, a semidefinite
    one will do. The patterns are those of `density_matrix`. The default tolerance is 1e-8;
    `Solver` lists the other keywords.

    With `times`, a vector, an array of columns V or a file of them, the result has `vectors`,
    f(M) V, and no matrix is formed. The tolerance is relative to each column's largest element.
    """
    from ..functions.scalar import ScalarFunction

    run, matrix, solve = _start("power", keywords, matrix, times)
    with run:
        function = ScalarFunction.power(exponent)
        held = [accept(run, matrix, None, pattern, buffer_pattern, "The matrix")]
        return solve(run, held, function, 1.0, {"exponent": function.exponent})


def matrix_function(
    matrix: Channels | File,
    function: str | Callable[[Any], Any],
    *,
    scale: float = 1.0,
    times: Any = None,
    pattern: Array | None = None,
    buffer_pattern: Array | None = None,
    **keywords: Unpack[Keywords],
) -> MatrixResult:
    """function(scale * matrix), for "exp", "log", "sign", "sqrt" or any callable.

    A callable takes numbers or arrays, and must be real and smooth from the lowest eigenvalue to
    the highest. The patterns are those of `density_matrix`. The default tolerance is 1e-8;
    `Solver` lists the other keywords.

    With `times`, a vector, an array of columns V or a file of them, the result has `vectors`,
    f(M) V, and no matrix is formed. The tolerance is relative to each column's largest element.
    """
    from ..functions.scalar import ScalarFunction

    run, matrix, solve = _start("apply", keywords, matrix, times)
    with run:
        scalar, scale = ScalarFunction.named(function), number(scale, "--scale")
        facts = {"function": "callable" if callable(function) else function, "scale": scale}
        held = [accept(run, matrix, None, pattern, buffer_pattern, "The matrix")]
        return solve(run, held, scalar, scale, facts)


def _start(
    command: str, keywords: Keywords, matrix: Any, times: Any
) -> tuple[Call, Any, Callable[..., MatrixResult]]:
    """The run for a function of one matrix, that matrix, and the solver."""
    from ..functions.solve import solve
    from ..functions.times.solve import solve as solve_times

    with reading(keywords) as files:
        times = files.vectors(times) if is_path(times) else times
        matrix, units = operand(files, matrix, keywords.get("units"))
    run = Call(command, 1e-8, keywords, files, units, {})
    return run, matrix, solve if times is None else functools.partial(solve_times, vectors=times)
