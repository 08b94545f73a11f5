"""What comes before counting: the checks of the inputs, and the forecast of `covflow plan`."""
