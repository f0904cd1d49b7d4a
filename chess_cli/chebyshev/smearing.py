"""Smearings: an occupation f and an entropy s of x = (e - mu) / width, with s' = x f'."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .series import EPSILON, Function, Interval

_ROOT_PI, _ROOT_TWO = math.sqrt(math.pi), math.sqrt(2)


def erfc(x: np.ndarray) -> np.ndarray:
    from scipy.special import erfc  # Imported late: runs without smearing start sooner.

    return erfc(x)


def _gauss(x: np.ndarray) -> np.ndarray:
    return np.exp(-x * x) / _ROOT_PI


def _fermi(x: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0, x))


def _fermi_entropy(x: np.ndarray) -> np.ndarray:
    return np.logaddexp(0, -np.abs(x)) + np.abs(x) * _fermi(np.abs(x))


def _gaussian_degree(logarithm: float) -> float:
    return 2 * math.sqrt(logarithm)


@dataclass(frozen=True)
class Smearing:
    name: str
    occupation: Function
    entropy: Function
    #: The degree for an error exp(-L), in units of the interval's radius over the width.
    steepness: Callable[[float], float]
    #: Beyond this many widths from mu, the occupation is 0 or 1 to rounding.
    reach: float
    #: Whether the occupation only ever falls, so that one mu gives each electron count.
    monotonic: bool

    def about(self, mu: float, width: float) -> Function:
        """The occupation as a function of energy."""
        return lambda energies: self.occupation((energies - mu) / width)

    def degree(self, interval: Interval, width: float, error: float) -> float:
        """About the degree that the occupation takes, wherever mu lies."""
        return interval.radius / width * self.steepness(math.log(1 / max(error, EPSILON)))


ERF = Smearing("erf", lambda x: erfc(x) / 2, lambda x: _gauss(x) / 2, _gaussian_degree, 7, True)
FERMI = Smearing("fermi", _fermi, _fermi_entropy, lambda log: log / math.pi, 40, True)
# Methfessel and Paxton, in first order.
MP1 = Smearing(
    "mp1",
    lambda x: (erfc(x) - x * _gauss(x)) / 2,
    lambda x: (1 - 2 * x * x) * _gauss(x) / 4,
    lambda log: _gaussian_degree(log + 3),
    7,
    False,
)
# Marzari and Vanderbilt.
COLD = Smearing(
    "cold",
    lambda x: erfc(x + 1 / _ROOT_TWO) / 2 + _gauss(x + 1 / _ROOT_TWO) / _ROOT_TWO,
    lambda x: (x + 1 / _ROOT_TWO) * _gauss(x + 1 / _ROOT_TWO) / _ROOT_TWO,
    lambda log: _gaussian_degree(log + 2),
    8,
    False,
)
SMEARINGS = {smearing.name: smearing for smearing in (ERF, FERMI, MP1, COLD)}


def step_width(smearing: Smearing, gap: float, error: float) -> float:
    """The widest smearing about mid-gap that is within `error` of a step outside the gap."""
    logarithm = math.log(1 / error)
    return gap / 2 / (logarithm if smearing is FERMI else math.sqrt(logarithm) + 1)
