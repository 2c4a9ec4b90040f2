"""A ventilated lung with electrical impedance tomography (EIT), in SI units.

The equations are the paper's. The geometry and constants are ours: this is a test problem, and
not a clinical model.
"""
