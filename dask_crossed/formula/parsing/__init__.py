"""The text of a formula or a hypothesis, read into a tree. It knows no records."""
