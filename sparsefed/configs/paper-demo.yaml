# The system of Ren et al. (arXiv 2212.01537) on a small synthetic set. It needs no download.
data:
  dir: "synthetic:demo"
model:
  factors: 20
  biases: false
  blend: false
  symmetrize: false  # the printed formula, on the directed graph
  beta: 0.4  # this and the rate are plain MF's best on the validation part of seed 0
  alpha: 3.0  # chosen there afterwards
train:
  optimizer: adam  # gradient descent needs far more epochs, and each costs a product
  learning_rate: 0.1
  epochs: 40
  patience: null
  refresh: 1  # a secure product in every epoch
protocol:
  name: ins  # or sen, which hides where the links are and is slower
limits:
  weight_bits: 0  # the links have no weights
compare:
  seeds: 1
  trials: 1  # every model keeps the settings above
