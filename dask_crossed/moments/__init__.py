"""Gao and Owen's method of moments. Knows no files and no formulas."""
