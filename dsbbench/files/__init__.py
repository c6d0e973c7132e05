"""Readers for text and tables as people save them."""
