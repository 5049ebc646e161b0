"""Labels as codes, and tables with an entry for each level, for any number of factors."""
