"""Bridges to torch, NumPyro, ArviZ and files of draws."""
