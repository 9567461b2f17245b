"""From a user's function to a verified plan, or to the reason why it has none."""
