"""The likelihood and the posterior at given parameters, by adaptive Gauss-Hermite quadrature."""
