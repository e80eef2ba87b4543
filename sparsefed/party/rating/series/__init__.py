"""The rating party's side of a series: its store, and its line to the social party."""
