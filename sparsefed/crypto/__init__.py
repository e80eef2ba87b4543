"""BFV, Paillier, PIR and the integer arithmetic around them."""
