"""What a model is compared with: simple predictors, EASE, and a shuffled graph."""
