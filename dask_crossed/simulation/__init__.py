"""Made-up crossed data of any size."""
