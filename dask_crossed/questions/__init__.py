"""What can be asked of any model with a formula, coefficients and their covariance.

Start at `regression`, which says what a model must give. `hypotheses` tests terms, `means` gives
adjusted means over a `grid`, `average_effects` averages over records, and `submodels` serves
`compare`. `estimability` and `separated` tell which answers do not exist.
"""
