format: 1
data:
  dir: exports
  ratings: ratings.csv
  links: null
  columns: {user: 0, item: sku, rating: 4}
  scale: [1.0, 5.0]
split: {test: 0.25, validation: 0.1, new_users: 0.0}
model: {kind: mf, factors: 7}
privacy: {delta: 1.0e-07}
seed: 3
