"""One training as the rating party, from its files to a run's folder."""
