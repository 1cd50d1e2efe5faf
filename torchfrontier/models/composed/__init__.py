"""What the frontiers with composed errors share."""
