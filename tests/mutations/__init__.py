"""Shows that the tests can fail. Each module here that has a list called MUTATIONS is an area."""
