"""The cheapest dispatch that survives every line outage, after corrective redispatch."""
