"""What differs between array libraries and devices. It knows nothing of transport."""
