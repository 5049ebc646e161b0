"""Whatever the user has, as one lazy stream of row, column and value. Knows no statistics."""
