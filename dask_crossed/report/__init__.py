"""Text, HTML, plots and progress. Knows nothing of how the sums are made."""
