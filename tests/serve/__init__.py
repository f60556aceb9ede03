"""`serve`, `chat` and `generate`, run as a user runs them, on a tiny model and on loopback alone."""
