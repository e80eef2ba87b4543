# Product ratings and directed trust (Massa and Avesani, RecSys 2007), with the paper's filter.
# Get the files with `sparsefed data fetch epinions`.
data:
  dir: datasets/epinions
  ratings: ratings_data.txt
  links: trust_data.txt
  min_interactions: 15
  scale: [1, 5]
train:
  refresh: 25  # epochs between secure products, if you turn the social term on
limits:
  weight_bits: 0  # the links have no weights
