"""The stored references, and the code that regenerates them."""
