"""What every model and its results share."""
