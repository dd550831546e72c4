"""The one training loop. Only this package knows Lightning."""
