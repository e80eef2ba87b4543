"""The HTTP side of `sparsefed api`. Like the commands, its routes only call jobs."""
