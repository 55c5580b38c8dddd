"""Sines, angles and logarithms that have the same last bit on every processor.

Those of NumPy and of the C library choose their code by the vector unit, and one bit can move a row to
another cluster. These are series in +, -, *, / and square roots, whose rounding IEEE 754 fixes.
"""

import math

import numpy as np

from ldiv_polars.arrays import Floats

_SINE = [(-1) ** term / math.factorial(2 * term + 1) for term in range(12)]
_ARCTAN = [(-1) ** term / (2 * term + 1) for term in range(13)]
_ARTANH = [1 / (2 * term + 1) for term in range(12)]
_LOG_2 = 0.6931471805599453


def _odd_series(coefficients: list[float], x: Floats) -> Floats:
    square, total = x * x, np.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total *= square
        total += coefficient
    return total * x


def sin_degrees(angles: Floats) -> Floats:
    folded = 90 - np.abs((angles + 90) % 360 - 180)
    return _odd_series(_SINE, folded * (math.pi / 180))


def cos_degrees(angles: Floats) -> Floats:
    return sin_degrees(angles + 90)


def angle_degrees(y: Floats, x: Floats) -> Floats:
    """The direction of each point (x, y), from -180 to 180. The origin's is 0."""
    smaller, larger = np.minimum(np.abs(x), np.abs(y)), np.maximum(np.abs(x), np.abs(y))
    tangent = smaller / np.where(larger > 0, larger, 1.0)
    for _ in range(2):  # Each halves the angle, so that the series is short.
        tangent = tangent / (1 + np.sqrt(1 + tangent * tangent))
    angles = _odd_series(_ARCTAN, tangent) * (720 / math.pi)
    angles = np.where(np.abs(y) > np.abs(x), 90 - angles, angles)
    angles = np.where(x < 0, 180 - angles, angles)
    return np.where(y < 0, -angles, angles)


def log(numbers: Floats) -> Floats:
    """Of positive, finite numbers. NaN stays NaN."""
    fractions, exponents = np.frexp(numbers)
    small = fractions < math.sqrt(0.5)
    fractions = np.where(small, 2 * fractions, fractions)
    return np.asarray(
        (exponents - small) * _LOG_2 + 2 * _odd_series(_ARTANH, (fractions - 1) / (fractions + 1))
    )


def log1p(numbers: Floats) -> Floats:
    """log(1 + number), with what the addition rounds away put back."""
    sums = 1 + numbers
    return log(sums) + (numbers - (sums - 1)) / sums
