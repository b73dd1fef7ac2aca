"""Designs and boxes within what the forest accepts."""
