"""`make demo`: one search, three people, three answers."""
