"""The protocols' costs side by side."""
