"""The paper's block system and its constants, assembled straight from UFL and solved densely."""

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem

import threedvar_fenicsx as tdv


def matrix(form, **options):
    return fem.assemble_matrix(fem.form(form, **options)).to_dense()


def vector(form):
    return fem.assemble_vector(fem.form(form)).array.copy()


def assign(case, mu):
    for parameter in case.parameters:
        parameter.value = mu[parameter.name]


class Dense:
    """A case on one rank at one parameter, with the Dirichlet entries removed."""

    def __init__(self, case, mu):
        V, v = case.V, ufl.TestFunction(case.V)
        ranges = [parameter.range for parameter in case.parameters]
        assign(case, {n: (lo * hi) ** 0.5 if log else (lo + hi) / 2 for n, lo, hi, log in ranges})
        X = matrix(case.product or case.a)
        self.whole_X = X = (X + X.T) / 2
        self.weights = np.ones(len(X))
        if case.is_balanced:  # norms are a matter of choice, so these two are the library's
            problem = case.truth.system.problem
            self.whole_X = X = problem.Y.product[:, :]
            self.weights *= 1 if problem.equation_weights is None else problem.equation_weights
        assign(case, mu)
        A = matrix(case.a)
        f = np.zeros(len(A)) if case.f is None else vector(case.f)
        if isinstance(case.space, list):
            # A factor that is 1 gives plain numbers a mesh.
            one = fem.Constant(V.mesh, 1.0)
            B = np.column_stack([vector(case.b(one * mode, v)) for mode in case.space])
            forms = [[case.product_U(one * u, w) for u in case.space] for w in case.space]
            self.U = np.array(
                [
                    [0 if x.empty() else fem.assemble_scalar(fem.form(x)) for x in row]
                    for row in forms
                ]
            )
        else:
            u, w = ufl.TrialFunction(case.space), ufl.TestFunction(case.space)
            B, self.U = (
                matrix(case.b(u, v), entity_maps=case.entity_maps),
                matrix(case.product_U(u, w)),
            )

        unit, columns = fem.Function(V), []
        for row in np.eye(len(A)):
            unit.x.array[:] = row
            columns.append(case.sensors.read(unit))
        self.whole_G = np.column_stack(columns)

        self.boundary, self.free = np.zeros(len(A)), np.ones(len(A), dtype=bool)
        for bc in case.bcs:
            if isinstance(bc, tdv.Dirichlet):
                values = fem.Function(V)
                values.interpolate(fem.Expression(bc.expression, V.element.interpolation_points))
                bc = fem.dirichletbc(values, bc.entries)
            bc.set(self.boundary)
            self.free[bc.dof_indices()[0]] = False
        free = self.free
        A, B, f = self.weights[:, None] * A, self.weights[:, None] * B, self.weights * f
        self.A, self.X, self.B = A[free][:, free], X[free][:, free], B[free]
        self.f, self.G = (f - A @ self.boundary)[free], self.whole_G[:, free]

    def observation(self, covariance=None, working=slice(None)):
        """C⁻¹ and W."""
        G = self.G[working]
        gram = G @ np.linalg.solve(self.X, G.T) if covariance is None else covariance
        whiten = np.linalg.inv(np.linalg.cholesky(gram))
        return whiten, whiten @ G

    def solve(self, readings, lam, covariance=None):
        """The correction, the readings of the state, and the four norms."""
        working = ~np.isnan(readings)
        covariance = None if covariance is None else covariance[working][:, working]
        whiten, W = self.observation(covariance, working)
        data = whiten @ (readings - self.whole_G @ self.boundary)[working]
        (N, M), A, B = self.B.shape, self.A, self.B
        system = np.block(
            [
                [self.U, np.zeros((M, N)), -B.T],
                [np.zeros((N, M)), lam * W.T @ W, A.T],
                [-B, A, np.zeros((N, N))],
            ]
        )
        load = np.concatenate([np.zeros(M), lam * W.T @ data, self.f])
        scale = np.concatenate([np.diag(self.U), np.diag(self.X), np.diag(self.X)]) ** -0.5
        scale[M:] *= np.repeat([max(lam, 1) ** -0.5, max(lam, 1) ** 0.5], N)
        system, load = scale[:, None] * system * scale, scale * load
        factor, solution = scipy.linalg.lu_factor(system), np.zeros(len(load), dtype=np.longdouble)
        for _ in range(4):  # refinement, since the blocks differ by many orders of magnitude
            solution += scipy.linalg.lu_solve(factor, (load - system @ solution).astype(float))
        u, y, p = np.split(scale * solution.astype(float), [M, M + N])
        state = self.boundary.copy()
        state[self.free] += y
        squares = [
            u @ self.U @ u,
            state @ self.whole_X @ state,
            np.sum((data - W @ y) ** 2),
            p @ self.X @ p,
        ]
        return u, self.whole_G @ state, np.sqrt(squares)

    def constants(self, lam):
        """The stability constants, from their definitions, in orthonormal bases."""
        of_Y, of_U = (np.linalg.inv(np.linalg.cholesky(gram)) for gram in (self.X, self.U))
        A, B, W = of_Y @ self.A @ of_Y.T, of_Y @ self.B @ of_U.T, self.observation()[1] @ of_Y.T
        states, values = np.linalg.solve(A, B), scipy.linalg.svdvals
        span, identity = scipy.linalg.orth(states, 1e-10), np.eye(B.shape[1])
        cost, norm = identity + lam * (W @ states).T @ (W @ states), identity + states.T @ states
        is_injective = span.shape[1] == len(identity)
        return {
            "alpha_a": np.linalg.eigvalsh(A + A.T)[0] / 2,
            "beta_a": values(A)[-1],
            "gamma_a": values(A)[0],
            "gamma_b": values(B)[0],
            "beta_b": values(span.T @ B)[-1] * is_injective,
            "beta_B": values(np.hstack([A, B]))[-1],
            "eta_min": values(states)[-1] * is_injective,
            "eta_max": values(states)[0],
            "beta_T": values(W @ span)[-1] if span.shape[1] <= len(W) else 0.0,
            "alpha_A0": scipy.linalg.eigh(cost, norm, eigvals_only=True)[0],
        }
