"""Labels as codes, and tables with a line for each level, for any number of factors."""
