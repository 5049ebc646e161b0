"""Tables and notes as text and HTML; figures; progress. Knows neither estimator."""
