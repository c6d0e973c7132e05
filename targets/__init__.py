"""The built-in targets, one file per family."""
