# A small synthetic set with taste communities. It needs no download.
data:
  dir: "synthetic:demo"
model:
  factors: 8
train:
  epochs: 60
limits:
  weight_bits: 0  # the links have no weights
