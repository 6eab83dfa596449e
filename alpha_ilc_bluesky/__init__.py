"""Commutation-angle iterative learning control for piezo-steppers, in Bluesky."""
