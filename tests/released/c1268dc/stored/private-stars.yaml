model: {factors: 4}
train: {epochs: 6}
privacy: {release: private, epsilon: 4}
split: {new_users: 0.2}
