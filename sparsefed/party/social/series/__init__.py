"""The social party's side of a series: its record, and the answering of requests."""
