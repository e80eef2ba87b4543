"""The trainer, the trained model and its metrics."""
