"""The access rules, restated as plainly as possible. Nothing here knows of PostgreSQL or of src/."""
