format: 1
data:
  dir: .
  ratings: ratings.csv
  links: links.csv
  test: null
  validation: null
  users: null
  members: null
  segments: null
  user_ids: text
  phone_region: null
  hashed_ids: false
  min_interactions: 0
  min_rating: null
  columns: null
  link_columns: null
  rating_format: auto
  link_format: auto
  repeats: last
  scale: null
  encoding: null
split:
  by: random
  test: 0.2
  validation: 0.1
  new_users: 0.2
model:
  kind: sorec
  feedback: explicit
  factors: 4
  alpha: 0.0
  beta: 2.0
  biases: false
  user_bias_penalty: 10.0
  item_bias_penalty: 3.0
  unobserved_weight: 0.1
  confidence: 0.0
  blend: true
  hops: 1
  groups: null
  release_factors: null
  symmetrize: true
train:
  epochs: 6
  patience: 10
  past_plateau: true
  learning_rate: 0.03
  optimizer: als
  refresh: 1
protocol:
  name: prepared
  layout: slots
  retrieval: auto
  max_queries: null
  paillier_bits: 3072
  paillier_subgroup: true
  insecure_test_paillier_bits: null
limits:
  max_value: 16.0
  value_bits: 15
  max_degree: 4096.0
  weight_bits: 8
privacy:
  release: private
  epsilon: 4.0
  delta: 1.0e-06
  unit: mutual
  term_days: 30.0
  reuse: null
peer:
  address: null
  cert: null
  key: null
  ca: null
  server_name: null
  timeout: 30.0
policy:
  allow_exact: false
  epsilon_budget: null
  delta_budget: 0.0001
  ledger: ledger.json
  peers: null
  max_sessions: 4
  max_members: 65536
  status_address: null
  max_lookups: 2000000
compute:
  workers: 1
  scheduler: null
  memory_limit: null
tracking:
  uri: null
  experiment: sparsefed
  timeout: 10.0
compare:
  seeds: 3
  folds: null
  trials: 18
  epochs: null
  secure_seeds: 1
  epsilons: []
tune:
  trials: 30
seed: 0
