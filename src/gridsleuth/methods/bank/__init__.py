"""The model bank of Vander Wiel, Bent, Casleton and Lawrence: a density of the readings for each topology."""
