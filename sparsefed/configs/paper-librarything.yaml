# The experiment of Ren et al. (arXiv 2212.01537) on LibraryThing; see docs/paper.md.
# Get the files with `sparsefed data fetch librarything`. This config has not been run on them,
# so it leaves model.alpha, model.beta and train.learning_rate to be chosen from the data.
data:
  dir: datasets/librarything
  ratings: reviews.json
  links: edges.txt
  min_interactions: 15
  scale: [0.5, 5]
split:  # the paper states none
  test: 0.2
  validation: 0.1
model:
  factors: 20
  biases: false
  blend: false
  symmetrize: false  # the printed formula, on the directed graph
train:
  optimizer: gd
  epochs: 300
  past_plateau: false
  refresh: 1  # a secure product in every epoch
protocol:
  name: ins  # or sen, which hides where the links are and is slower
limits:
  weight_bits: 0  # the links have no weights
compare:
  trials: 1  # every model keeps the settings above
