"""From a file in any usual form to columns of ids and numbers."""
