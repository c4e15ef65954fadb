"""What stands between a detector's counts and the line integrals that a model explains."""
