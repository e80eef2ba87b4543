from sparsefed.crypto.paillier.path import lanes_are_possible

# Importing the kernels compiles them, which only a processor with IFMA can do.
collect_ignore_glob = [] if lanes_are_possible() else ["test_*.py"]
