# The company with the links, as a service.
#
#   sparsefed serve configs/social-party.yaml
#   sparsefed ledger configs/social-party.yaml
#
# The other side starts with `sparsefed init --role rating`. See sparsefed's docs/deployment.md.
data:
  dir: datasets/own        # relative to the folder in which you run sparsefed
  ratings: null            # this host never has them
  links: links.csv         # user, friend, and optionally a weight
  # Set this before the first series. Without it, sign-ups are slow and a cheating peer can learn
  # who has a link.
  # members: members.txt   # all your users, one a line, with links or without
  user_ids: text           # email or phone evens out how they are written; tell the other side
  max_shrink: 0.2          # refuse an export that has lost more than a fifth since last time
peer:
  address: localhost:7461  # where to listen; 0.0.0.0:7461 accepts other hosts
  cert: certs/social.pem   # for a trial: sparsefed certs certs --host localhost
  key: certs/social.key
  ca: certs/ca.pem
policy:
  allow_exact: false       # exact releases would let the rating party recover the graph
  refuse_shown_links: true # never follow the rating party to a protocol that shows who is linked
  epsilon_budget: 8        # for each rating party, over all its series
  ledger: ledger.json      # what has been spent; in production give an absolute path, and back it up
  # status_address: localhost:7463  # answers GET /health and /metrics
  # peers: [CN=rating]     # the certificate subjects to serve; by default, all that ca signed
