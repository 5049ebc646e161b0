"""Folders of columnar files."""
