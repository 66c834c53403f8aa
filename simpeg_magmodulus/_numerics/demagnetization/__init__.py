"""The magnetization of bodies strong enough to feel their own field."""
