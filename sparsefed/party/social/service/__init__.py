"""``serve``: the server, its reloads, its status page, and the process of each session."""
