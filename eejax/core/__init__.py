"""What everything uses: array types, errors, padding, precision and devices."""
