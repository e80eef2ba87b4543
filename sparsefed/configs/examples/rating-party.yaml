# The company with the ratings, when the links are on another company's host.
#
#   sparsefed check configs/rating-party.yaml
#   sparsefed train configs/rating-party.yaml --out runs/first
#   sparsefed api runs/first
#
# The other side starts with `sparsefed init --role social`. See sparsefed's docs/deployment.md.
data:
  dir: datasets/own        # relative to the folder in which you run sparsefed
  ratings: ratings.csv     # user, item, and optionally a rating
  links: null              # this host never has them
  # users: customers.txt   # users with no ratings yet, to be served from their friends
  user_ids: text           # email or phone evens out how they are written; tell the other side
  max_shrink: 0.2          # refuse an export that has lost more than a fifth since last time
split:
  test: 0                  # train on nearly all; `sparsefed compare` needs a test part, such as 0.2
  validation: 0.05         # enough to choose the settings, and to stop in time
model:
  feedback: implicit       # for lists; explicit predicts stars
privacy:
  release: private         # the social party adds noise, which hides each single link
  epsilon: 4               # smaller hides the links better: choose it before the first real training
  # reuse: runs/first      # continue that run's series on grown data, at no new charge
peer:
  address: localhost:7461  # the social party's host, as its certificate names it
  cert: certs/rating.pem   # for a trial: sparsefed certs certs --host localhost
  key: certs/rating.key
  ca: certs/ca.pem
