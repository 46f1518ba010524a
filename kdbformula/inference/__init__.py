"""From weights and an outcome to an effect and its uncertainty."""
