"""One module per chip, and the board code that paces them."""
