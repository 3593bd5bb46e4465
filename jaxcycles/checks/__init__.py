"""What is asked of a user's model before a tool takes it, and whether it has been edited."""
