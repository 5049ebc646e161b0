"""From a source to coded shards of records, their columns, and their cross-products."""
