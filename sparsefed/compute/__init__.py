"""Where one party's heavy work runs, and in how much memory."""
