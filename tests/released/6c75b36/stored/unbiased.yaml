model: {factors: 4}
train: {refresh: 3}
split: {new_users: 0.2}
