"""The saved format: a folder of JSON and Parquet."""
