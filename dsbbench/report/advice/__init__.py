"""Which answers can be trusted on a target with no reference, and which is cheapest."""
