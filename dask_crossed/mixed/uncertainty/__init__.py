"""The closing pass, and the errors of the estimates and of the effects. Knows no formulas."""
