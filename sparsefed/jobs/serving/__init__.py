"""A run that answers calls for months: all of `sparsefed api` that is not HTTP."""
