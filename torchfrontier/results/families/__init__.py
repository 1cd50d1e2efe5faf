"""What each folder of `models` adds to the results of all, under the same name."""
