"""What can be asked of any model with a formula, coefficients and their covariance."""
