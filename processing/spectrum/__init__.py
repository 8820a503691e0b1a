"""A spectrum that a chemist can read: phased, broadened, referenced and integrated. It changes no verdict."""
