"""The user's functions and parameters, and what can be read from them."""
