"""Tables of measurements, from files as laboratories and spreadsheets save them."""
