"""What holds for any linear map of white noise: scaling, variance, conditioning, covariance, derivatives.

All that this package knows of an equation is in ``response.py``.
"""
