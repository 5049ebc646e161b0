"""What users hold: thin objects that delegate."""
