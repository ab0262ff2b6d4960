"""What the application needs of the outside world, one interface to a file.

Any call to a port of the store may raise `StoreError`. No adapter retries a call by itself.
"""
