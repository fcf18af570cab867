"""Coordinates in which a program's variables are of order one.

With x = T x~, u = diag(su) u~, v = diag(sv) v~ and y~ = diag(sv) y, the supply v'y is unchanged.
T makes a guess of P the identity, and H is written as a fraction of a guess of inv(Gamma).
"""

from dataclasses import dataclass

import numpy as np

from agents.control.controller import Array, Controller
from agents.design.problem import Problem


@dataclass(frozen=True, eq=False)
class Point:
    """The paper's variables E = inv(P), G = K E, H = inv(Gamma), S = D, in scaled coordinates."""

    E: Array
    G: Array
    H: Array
    S: Array

    def towards(self, other: "Point", share: float) -> "Point":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Point(*((1 - share) * mine + share * theirs for mine, theirs in pairs))


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def clamp(matrix: Array, low: float, high: float = np.inf) -> Array:
    """The nearest symmetric matrix with eigenvalues in [low, high]. Diagonal stays diagonal."""
    if not np.any(matrix - np.diag(np.diag(matrix))):
        return np.diag(np.clip(np.diag(matrix), low, high))
    values, vectors = np.linalg.eigh(symmetric(matrix))
    return symmetric((vectors * np.clip(values, low, high)) @ vectors.T)


class Scaling:
    """`problem` in the coordinates where the guesses P, Gamma and diag(d) become identities."""

    def __init__(self, problem: Problem, P: Array, Gamma: Array, d: Array) -> None:
        self.problem = problem
        self.T_inverse = np.linalg.cholesky(symmetric(P)).T
        self.T = np.linalg.inv(self.T_inverse)
        self.root = np.linalg.cholesky(symmetric(Gamma)).T
        self.root_inverse = np.linalg.inv(self.root)
        reach = np.linalg.norm(self.T_inverse @ problem.B, axis=0)
        self.su = 1 / np.where(reach > 0, reach, 1.0)
        self.sv = d**-0.5
        self.A = self.T_inverse @ problem.A @ self.T
        self.B = self.T_inverse @ problem.B * self.su
        self.F = self.T_inverse @ problem.F * self.sv
        self.C = self.sv[:, None] * problem.C @ self.T
        self.R = self.root @ self.T  # Gamma~ = R' inv(H) R
        self.H_bound = symmetric(self.root @ np.linalg.solve(problem.floor, self.root.T))
        self.S_bound = np.diag(problem.ceiling / d)

    def gain(self, K: Array) -> Array:
        return K @ self.T / self.su[:, None]

    def storage(self, P: Array) -> Array:
        """A scaled storage matrix in the user's coordinates."""
        return symmetric(self.T_inverse.T @ P @ self.T_inverse)

    def feedthrough(self, S: Array) -> Array:
        """A scaled D in the user's coordinates, and under its ceiling whatever the solver did."""
        size = np.sqrt(np.outer(self.problem.ceiling, self.problem.ceiling))
        return clamp(S / np.outer(self.sv, self.sv) / size, 0.0, 1.0) * size

    def controller(self, point: Point) -> Controller:
        """Undo the scaling and the paper's change of variables."""
        P = np.linalg.inv(point.E)
        K = self.su[:, None] * (point.G @ P) @ self.T_inverse
        Gamma = symmetric(self.root.T @ np.linalg.inv(point.H) @ self.root)
        Gamma = self.problem.floor + clamp(Gamma - self.problem.floor, 0.0)
        return Controller(K, self.storage(P), Gamma, self.feedthrough(point.S), self.problem.eps0)

    def around(self, point: Point) -> "Scaling":
        """The scaling in which `point` is near the identity."""
        P = self.storage(np.linalg.inv(clamp(point.E, 1e-4, 1e4)))
        Gamma = self.root.T @ np.linalg.inv(clamp(point.H, 1e-4, 1e4)) @ self.root
        return Scaling(self.problem, P, Gamma, self.problem.ceiling)
