"""Functions of one matrix, which need no overlap and keep nothing between calls."""

from collections.abc import Callable
from typing import Any, Unpack

from ..arguments import number
from ..problem.inputs import accept
from ..results import MatrixResult
from .calls import function_call
from .keywords import Array, Channels, File, Keywords


def matrix_power(
    matrix: Channels | File,
    exponent: float,
    *,
    pattern: Array | None = None,
    buffer_pattern: Array | None = None,
    **keywords: Unpack[Keywords],
) -> MatrixResult:
    """`matrix` to any real power.

    A power that is not whole needs a positive definite matrix; if it is positive, a semidefinite
    one will do. The patterns are those of `density_matrix`. The default tolerance is 1e-8;
    `Solver` lists the other keywords.
    """
    from ..functions.scalar import ScalarFunction
    from ..functions.solve import solve

    call, matrix = function_call("power", 1e-8, keywords, matrix)
    with call.run as run:
        function = ScalarFunction.power(exponent)
        held = [accept(run, matrix, None, pattern, buffer_pattern, "The matrix")]
        return call.stated(solve(run, held, function, 1.0, {"exponent": function.exponent}))


def matrix_function(
    matrix: Channels | File,
    function: str | Callable[[Any], Any],
    *,
    scale: float = 1.0,
    pattern: Array | None = None,
    buffer_pattern: Array | None = None,
    **keywords: Unpack[Keywords],
) -> MatrixResult:
    """function(scale * matrix), for "exp", "log", "sign", "sqrt" or any callable.

    A callable takes numbers or arrays, and must be real and smooth from the lowest eigenvalue to
    the highest. The patterns are those of `density_matrix`. The default tolerance is 1e-8;
    `Solver` lists the other keywords.
    """
    from ..functions.scalar import ScalarFunction
    from ..functions.solve import solve

    call, matrix = function_call("apply", 1e-8, keywords, matrix)
    with call.run as run:
        scalar, scale = ScalarFunction.named(function), number(scale, "--scale")
        facts = {"function": "callable" if callable(function) else function, "scale": scale}
        held = [accept(run, matrix, None, pattern, buffer_pattern, "The matrix")]
        return call.stated(solve(run, held, scalar, scale, facts))
