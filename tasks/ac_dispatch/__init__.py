"""The cheapest active powers and voltage set-points that keep the limits of the AC power flow."""
