# The experiment of Ren et al. (arXiv 2212.01537) on Epinions; see docs/paper.md.
# Get the files with `sparsefed data fetch epinions`.
data:
  dir: datasets/epinions
  ratings: ratings_data.txt
  links: trust_data.txt
  min_interactions: 15
  scale: [1, 5]
split:  # the paper states none
  test: 0.2
  validation: 0.1
model:
  factors: 20
  biases: false
  blend: false
  symmetrize: false  # the printed formula, on the directed graph
  alpha: 0.03  # this, beta and the rate were chosen on the validation part of seed 0
  beta: 0.1
train:
  optimizer: gd
  learning_rate: 0.0004
  epochs: 150
  past_plateau: false
  refresh: 1  # a secure product in every epoch
protocol:
  name: ins  # or sen, which hides where the links are and is slower
limits:
  weight_bits: 0  # the links have no weights
compare:
  trials: 1  # every model keeps the settings above
