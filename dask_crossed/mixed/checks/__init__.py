"""Checks of what `lmer` assumes: that the effects go neither with each other nor with X."""
