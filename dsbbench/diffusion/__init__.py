"""The paper's samplers, over shared SDE, network and training parts."""
