"""Linear mixed models by maximum likelihood, at linear cost. Knows no files and not the paper."""
