"""Put every model's columns in one order of classes."""
