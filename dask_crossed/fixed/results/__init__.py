"""`FixedFit` and `Decomposition`: their figures, predictions and reports."""
