"""Suites, cells, the store, and local and cluster execution."""
