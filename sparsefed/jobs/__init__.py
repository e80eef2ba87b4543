"""Whole jobs, one file or folder each. Beside them is what several jobs share."""
