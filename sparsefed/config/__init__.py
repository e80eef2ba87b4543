"""The validated settings of a run."""
