"""From the source to shards of coded records and their cross-products. Knows no likelihood."""
