model: {factors: 4, alpha: 2}
train: {epochs: 12, refresh: 2}
split: {new_users: 0.2}
