"""Schemes on steps that are known beforehand: L1, BDF and Alikhanov's."""
