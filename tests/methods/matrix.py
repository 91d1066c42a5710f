"""A dense matrix as an operator, for one-dimensional problems such as Shaw's."""

from __future__ import annotations

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.operators.base import Operator
from deblur_cli.operators.bases import Cosine


class Matrix(Operator):
    def __init__(self, matrix: Array) -> None:
        self.matrix, self.basis = matrix, Cosine(matrix.shape[1:])
        self.power = np.sum(self.basis.forward(matrix) ** 2, axis=0)

    def _forward(self, x: Array) -> Array:
        return x @ self.matrix.T

    def _adjoint(self, y: Array) -> Array:
        return y @ self.matrix
