"""What a mixed fit shows: its figures, notes, summary and plots."""
