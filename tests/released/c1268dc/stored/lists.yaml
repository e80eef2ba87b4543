model: {factors: 4, feedback: implicit}
split: {new_users: 0.2}
