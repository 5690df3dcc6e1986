"""Migration (7A): a partner system serves a user, for as long as their primary system agrees."""
