"""Results that are combined over imputations or plausible values."""
