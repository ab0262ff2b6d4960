"""What `wakeline.testing` is made of."""
