"""From a whitened optimum to the saved `Estimates`, in the user's columns and units."""
