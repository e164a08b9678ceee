"""The estimators of Kumar, Meel and Pote, as their paper gives them."""
