"""The life cycles of the rating party and the social party."""
