# The company with the ratings, when the links are on another company's host.
#
#   sparsefed train configs/rating-party.yaml --out runs/first
#
# The other side runs configs/social-party.yaml. docs/deployment.md has the whole set-up.
data:
  dir: datasets/own
  ratings: ratings.csv
  links: null              # this host never has them
  # users: customers.txt   # users with no ratings yet, to be served from their friends
model:
  feedback: implicit
privacy:
  release: private         # the social party adds noise, which hides each single link
  epsilon: 4               # charged to this company's budget there, once for each run
  delta: 1.0e-6
peer:
  address: localhost:7461  # the social party's host, as its certificate names it
  cert: certs/rating.pem   # for a trial: sparsefed certs certs --host localhost
  key: certs/rating.key
  ca: certs/ca.pem
