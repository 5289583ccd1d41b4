"""The thermal block's own matrices as a pyMOR model."""

import numpy as np
from pymor.algorithms.greedy import rb_greedy
from pymor.core.logger import set_log_levels
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import MinThetaParameterFunctional, ProjectionParameterFunctional
from pymor.reductors.coercive import CoerciveRBReductor
from scipy import sparse

set_log_levels({"pymor": "ERROR"})


class Competitor:
    """a(y, v) = b(φ, v), where a second parameter picks the mode φ."""

    def __init__(self, model):
        self.free = np.setdiff1d(np.arange(model.assembled.Y.size), model.assembled.Y.fixed)
        thetas = [
            ProjectionParameterFunctional("mu", 2, tree[1]) if tree[0] == "parameter" else 1.0
            for tree in model.assembled.a.coefficients.trees
        ]
        modes = model.assembled.b.terms[0].getDenseArray()[self.free].T
        loads = [NumpyMatrixOperator(mode[:, None].copy()) for mode in modes]
        picks = [ProjectionParameterFunctional("mode", len(modes), i) for i in range(len(modes))]
        a = LincombOperator([self._operator(term) for term in model.assembled.a.terms], thetas)
        self.full = StationaryModel(a, LincombOperator(loads, picks))
        self._product = self._operator(model.assembled.Y.product)
        self._alpha = MinThetaParameterFunctional(thetas, {"mu": [1.0, 1.0]})

    def _operator(self, matrix):
        whole = sparse.csr_matrix(matrix.getValuesCSR()[::-1])
        whole.eliminate_zeros()
        return NumpyMatrixOperator(whole[self.free][:, self.free].tocsc())

    def _reductor(self, basis=None):
        return CoerciveRBReductor(
            self.full, basis, product=self._product, coercivity_estimator=self._alpha
        )

    def parameter(self, mu, mode=0):
        return self.full.parameters.parse({"mu": mu, "mode": np.eye(4)[mode]})

    def greedy(self, training, size):
        points = [self.parameter(mu, mode) for mu in training for mode in range(4)]
        return rb_greedy(self.full, self._reductor(), points, max_extensions=size)["rom"]

    def reduced(self, basis):
        vectors = self.full.solution_space.from_numpy(basis[:, self.free].T.copy())
        return self._reductor(vectors).reduce()
