"""What a mixed model asks of its records: its equations, their checks, and new weights."""
