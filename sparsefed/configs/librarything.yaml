# Book ratings and friendships (Zhao, McAuley and King, CIKM 2015), with the paper's filter.
# Get the files with `sparsefed data fetch librarything`. The model's settings are the defaults.
data:
  dir: datasets/librarything
  ratings: reviews.json
  links: edges.txt
  min_interactions: 15
  scale: [0.5, 5]
train:
  refresh: 25  # epochs between secure products, if you turn the social term on
limits:
  weight_bits: 0  # the links have no weights
