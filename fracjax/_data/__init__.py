"""From users' data to checked arrays."""
