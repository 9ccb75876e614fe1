"""The B-splines of SOC that the curves are made of."""

import numpy as np
from scipy.interpolate import BSpline

from casmhe.cell.curves import Spline
from casmhe.graph.expressions import Array


class Basis:
    def __init__(self, knots: Array, degree: int) -> None:
        self.knots, self.degree = knots, degree
        self._padded = np.pad(knots, degree, mode="edge")
        self.size = len(knots) + degree - 1
        self.sites = np.convolve(self._padded[1:-1], np.ones(degree) / degree, "valid")  # where each coefficient acts

    def __call__(self, soc: Array) -> Array:
        inside = np.clip(soc, self.knots[0], self.knots[-1])
        matrix = BSpline.design_matrix(inside, self._padded, self.degree, extrapolate=True)  # skips a slow range check
        return np.asarray(matrix.toarray())

    def curve(self, coefficients: Array) -> BSpline:
        return BSpline(self._padded, coefficients, self.degree)

    def spline(self, coefficients: Array) -> Spline:
        curve = self.curve(coefficients)
        points = (self.knots, curve(self.knots), curve(self.knots, 1))
        return Spline(*(tuple(float(f"{x:.8g}") for x in column) for column in points))


OCV = Basis(np.r_[-0.06, -0.02, 0, 0.02, 0.04, 0.07, np.linspace(0.1, 0.9, 17), 0.93, 0.96, 0.98, 0.99, 1], degree=3)
CURVE = Basis(np.array([0, 0.05, 0.1, 0.15, 0.22, 0.35, 0.5, 0.7, 0.85, 1]), degree=2)  # of a resistance
WIDTH = Basis(np.r_[0, 0.02, 0.05, np.linspace(0.1, 0.9, 9), 0.95, 0.98, 1], degree=2)  # of the hysteresis
