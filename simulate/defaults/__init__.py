"""What a run needs that the user did not give: time scales and bins, from a newborn's life."""
