"""A folder of results: the store that is its one truth, and the views that are made from it."""
