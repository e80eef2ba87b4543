"""Many trainings on one set of ratings, for ``compare`` and ``tune``."""
