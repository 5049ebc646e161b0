"""What the options can be. The command lists these without importing anything that is slow."""

MISSING = ("drop", "error")
REPEATS = ("auto", "replicates", "mean", "error")
STRATEGIES = ("auto", "broadcast", "shuffle")
SOLVERS = ("auto", "direct", "iterative")
APPROXIMATIONS = ("quadrature", "laplace")
SCALES = ("response", "link")
INTERVALS = ("response", "mean")
ADJUSTMENTS = ("tukey", "holm", "bonferroni", None)
METHODS = ("robust", "model")
DISTRIBUTIONS = ("normal", "laplace", "uniform", "exponential")
FORMATS = ("parquet", "text", "arrow", "orc", "json")
