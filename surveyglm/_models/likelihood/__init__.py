"""What the models beyond the GLM share. Each supplies a `Likelihood` and its predictions."""
