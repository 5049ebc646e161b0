"""The mixed models: `lmer`, `glmer` and their result."""
