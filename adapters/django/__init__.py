"""What `wakeline.django` is made of."""
