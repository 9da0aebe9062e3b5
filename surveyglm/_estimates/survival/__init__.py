"""Times to an event: Kaplan-Meier curves and their tests."""
