"""Turns users' typed values into JSON and back, and seals the secrets among them."""
