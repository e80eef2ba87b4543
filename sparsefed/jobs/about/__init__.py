"""Telling a person all that a party has stored about them, and nothing of anyone else."""
