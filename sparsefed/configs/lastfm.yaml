# Who listened to which artist, and mutual friendships (Cantador, Brusilovsky and Kuflik,
# HetRec 2011; Last.fm; for non-commercial use). Get the files with `sparsefed data fetch lastfm`.
data:
  dir: datasets/lastfm
  ratings: user_artists.dat
  links: user_friends.dat
split:
  new_users: 0.2  # held out whole, and served from their friends
model:
  feedback: implicit
  hops: 2
train:
  refresh: 50  # epochs between secure products, if you turn the social term on
limits:
  weight_bits: 0  # the links have no weights
