"""The full finite-element problem: linear solvers, the KKT system, stability constants."""
