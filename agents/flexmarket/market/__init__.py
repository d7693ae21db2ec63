"""Requests, offers, orders and settlement."""
