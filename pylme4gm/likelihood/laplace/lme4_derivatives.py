"""The Laplace deviance's gradient and Hessian in lme4's own parameters, (theta, beta)."""

import numpy as np
from scipy.linalg import block_diag

from pylme4gm.arrays import Array
from pylme4gm.likelihood.laplace.covariance_cells import in_factor_cells
from pylme4gm.likelihood.laplace.likelihood import LaplacePoint


def lme4_derivatives(point: LaplacePoint, information: Array, theta: Array) -> tuple[Array, Array]:
    """The (t + p,) gradient and the Hessian at `theta`, which is the point's, from the (P, P) information in phi.

    A finite size that the information covers is profiled out, so that its uncertainty stays in the rest.
    """
    likelihood, p, t = point.likelihood, point.likelihood.p, len(theta)
    to_whitened = [np.linalg.inv(basis) for basis in likelihood.variance_parameters.bases]
    gradient, information = in_factor_cells(to_whitened, theta, point.phi_gradient, information)
    if point.alpha > 0 and information[-1, -1] > 0:
        information = information - np.outer(information[-1], information[-1]) / information[-1, -1]
    order = [*range(p, p + t), *range(p)]
    jacobian = block_diag(np.eye(t), np.linalg.inv(likelihood.basis))
    return -2 * gradient[order] @ jacobian, 2 * jacobian.T @ information[np.ix_(order, order)] @ jacobian
