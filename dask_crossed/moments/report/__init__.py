"""What a moment fit shows: its figures, notes, summary and plots."""
