"""The time-varying dynamic Bayesian network."""
