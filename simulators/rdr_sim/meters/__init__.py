"""From true values to readings: the errors of healthy meters, their faults, and their reports."""
