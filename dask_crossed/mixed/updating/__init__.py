"""Letting the effects of a fitted model learn from new records. `steps.py` runs the rest."""
