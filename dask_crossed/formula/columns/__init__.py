"""The values that one variable or response takes on some records."""
