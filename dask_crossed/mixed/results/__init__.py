"""`MixedFit`: what it saves, infers, predicts and shows. Knows nothing of how it was fitted."""
