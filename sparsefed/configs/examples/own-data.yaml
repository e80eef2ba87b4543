# Your own ratings and links, both on this host.
#
#   sparsefed data stats configs/own-data.yaml
#   sparsefed compare configs/own-data.yaml
#   sparsefed train configs/own-data.yaml --out runs/first
#
# sparsefed's docs/config.md lists every key.
data:
  dir: datasets/own        # relative to the folder in which you run sparsefed
  ratings: ratings.csv     # user, item, rating
  links: links.csv         # user, friend, and optionally a weight
  min_interactions: 0      # drop users and items with fewer ratings than this
  max_shrink: 0.2          # refuse an export that has lost more than a fifth since last time
  # Where the columns are, if their names and order do not tell:
  # columns: {user: customer_id, item: sku, rating: stars}
  # Ratings off this scale are dropped and counted:
  # scale: [1, 5]
split:
  test: 0.2
  validation: 0.1
  new_users: 0.0           # 0.2 holds a fifth of the users out whole, to score cold starts
model:
  feedback: explicit       # implicit, for clicks, plays or purchases
privacy:
  release: exact           # shows the graph to a curious rating party; see `sparsefed audit`
