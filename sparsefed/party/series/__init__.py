"""What both parties know of a series of private releases: its requests, rule and messages."""
