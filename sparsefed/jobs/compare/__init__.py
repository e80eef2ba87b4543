"""The social model beside its controls, on the same splits."""
