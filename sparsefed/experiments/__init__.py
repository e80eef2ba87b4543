"""Whole jobs: train, compare, tune, audit and bench, and their tracking."""
