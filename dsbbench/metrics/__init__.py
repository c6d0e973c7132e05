"""Pure functions of draws and a reference."""
