# Film ratings and a little directed trust (Guo, Zhang and Yorke-Smith, IJCAI 2013).
# Get the files with `sparsefed data fetch filmtrust`.
data:
  dir: datasets/filmtrust
  ratings: ratings.txt
  links: trust.txt
  scale: [0.5, 4]
  repeats: last  # three pairs are rated twice
train:
  refresh: 50  # epochs between secure products, if you turn the social term on
limits:
  weight_bits: 0  # the links have no weights
