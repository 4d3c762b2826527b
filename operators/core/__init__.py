"""What every step shares: the grid, the calendar, windows, arrays, routing and stored state."""
