"""One model for each segment of the records, by any estimator."""
