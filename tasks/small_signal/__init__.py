"""The cheapest dispatch that is N-1 secure in AC and well damped."""
