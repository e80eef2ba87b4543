policy: {ledger: spending.json, epsilon_budget: 12, max_members: 256}
