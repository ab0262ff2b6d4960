"""Looking back and going back: all of it is the same fold and the same decision, run again."""
