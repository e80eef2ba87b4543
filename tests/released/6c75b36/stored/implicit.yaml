model: {factors: 4, feedback: implicit}
train: {epochs: 12}
split: {new_users: 0.2}
