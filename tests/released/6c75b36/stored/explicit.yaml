model: {factors: 4, biases: true}
train: {epochs: 40}
split: {new_users: 0.2}
