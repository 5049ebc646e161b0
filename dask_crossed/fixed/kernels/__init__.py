"""Compiled loops over the graph of levels. Arguments are named as in `CodedShard`."""
