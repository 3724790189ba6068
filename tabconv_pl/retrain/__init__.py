"""Training through the tables, without the loop: that is the user's, or is in the callbacks."""
