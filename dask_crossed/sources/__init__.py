"""Whatever the user has, as batches of any named columns. Knows no statistics."""
