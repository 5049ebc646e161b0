"""The estimators that assume nothing of the effects: `feols`, `decompose` and their results."""
