"""The Bayesian answer: priors, the evidence, and the posterior with its checks."""
