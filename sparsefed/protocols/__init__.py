"""Two-party protocols that end with additive shares of L·X."""
