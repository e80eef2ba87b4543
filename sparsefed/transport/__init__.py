"""The channel between the two parties."""
