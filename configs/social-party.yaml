# The company with the links, as a service.
#
#   sparsefed serve configs/social-party.yaml
#
# The other side runs configs/rating-party.yaml. docs/deployment.md has the whole set-up.
data:
  dir: datasets/own
  ratings: null            # this host never has them
  links: links.csv         # user, friend, and optionally a weight
peer:
  address: localhost:7461  # where to listen; 0.0.0.0:7461 accepts other hosts
  cert: certs/social.pem   # for a trial: sparsefed certs certs --host localhost
  key: certs/social.key
  ca: certs/ca.pem
policy:
  allow_exact: false       # exact releases would let the rating party recover the graph
  epsilon_budget: 8        # for each rating party, over all its runs
  ledger: ledger.json      # what has been spent; back it up, and never delete it
