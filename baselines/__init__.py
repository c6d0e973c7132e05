"""MCMC, SMC, ABC and the controls."""
